// Saved by Gmsh 4.15.2 in each format, as text and binary, with and without SaveAll, and in 3 partitions.
// The groups overlap, and their small numbers are also those of other geometric surfaces.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 4, 2, 1};
Mesh.MeshSizeMin = 1; Mesh.MeshSizeMax = 1;
Physical Surface("floor", 1) = {5};
Physical Surface("inlet", 2) = {1};
Physical Surface("ends", 3) = {1, 2};
Physical Surface("outside", 4) = Boundary{Volume{1};};
Physical Volume("air", 5) = {1};
Physical Volume("all", 6) = {1};
