"""The tensor-product system, its layout on the ranks, and its C kernels."""
