"""What follows from a stored source: its peaks, their tracks, and the emission."""
