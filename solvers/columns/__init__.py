"""The default preconditioner: multigrid in space, with each vertex's whole time as a block."""
