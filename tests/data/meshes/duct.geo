// gmsh -3 duct.geo, with -format msh22 or msh41, and -bin or -order 2.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 1, 1};
Box(2) = {1, 0, 0, 1, 1, 1};
Coherence;
e = 1e-3;
Physical Surface("Air inlet", 11) = Surface In BoundingBox{-e, -e, -e, e, 1 + e, 1 + e};
Physical Surface("grille", 12) = Surface In BoundingBox{1 - e, -e, -e, 1 + e, 1 + e, 1 + e};
Physical Surface(13) = Surface In BoundingBox{2 - e, -e, -e, 2 + e, 1 + e, 1 + e};
Physical Surface("floor", 14) = Surface In BoundingBox{-e, -e, -e, 2 + e, 1 + e, e};
Physical Volume("air", 1) = {1, 2};
Mesh.MeshSizeMin = 0.7;
