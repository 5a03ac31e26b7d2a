"""A case file, with its formulas and its Gmsh mesh, as a problem."""
