"""Leaks on an open site, from days of readings: a closed-form plume, calibrated on the record."""
