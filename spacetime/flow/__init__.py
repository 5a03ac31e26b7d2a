"""The wind and the mixing among buildings: computed, or mapped from a CFD file."""
