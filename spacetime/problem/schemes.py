"""The choices of discretisation that a user has."""

STABILISATIONS = ("auto", "streamline", "none")
