"""What any run needs: collective errors, signals, memory, timing and PETSc's options."""
