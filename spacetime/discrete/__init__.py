"""A problem on its mesh and time grid: matrices, data and operators."""
