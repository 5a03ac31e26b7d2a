"""Linear algebra for space-time systems that are short sums of Kronecker products."""
