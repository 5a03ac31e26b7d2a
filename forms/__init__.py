"""The mathematics, as UFL: each equation is a list of spatial forms with a rule in time."""
