"""Marching on from the result of an inversion."""
