"""What is expected of a kind of site before its readings: of its air, errors and places."""
