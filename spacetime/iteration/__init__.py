"""What drives the linear solves: the Krylov method, the bound, and the choice of weights."""
