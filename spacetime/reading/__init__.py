"""Case files and tables."""
