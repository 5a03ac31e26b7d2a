"""How sources switch on and off: `interface.py` states it, and three timings give it."""
