"""A logger's or a spreadsheet's file, as typed columns. It needs neither Firedrake nor MPI."""
