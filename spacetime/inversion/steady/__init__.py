"""Weak H1-L2 penalties, which leave steady sources almost free: see docs/method.md."""
