"""The memory that a rank's factors may keep."""


class Budget:
    """In bytes, for the first who ask."""

    def __init__(self, allowed: float) -> None:
        self._allowed, self.granted, self.refused = allowed, 0, 0

    def grants(self, size: int) -> bool:
        if self.granted + size > self._allowed:
            self.refused += size
            return False
        self.granted += size
        return True
