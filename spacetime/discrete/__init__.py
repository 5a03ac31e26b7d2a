"""A problem on its mesh and time grid: matrices, observations, and marching forward and back."""
