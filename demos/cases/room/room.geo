// A room of 8 x 5 x 3 metres with a cabinet on its floor.
// gmsh -3 -format msh41 room.geo && gzip -9n room.msh
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 8, 5, 3};
Box(2) = {3.5, 1.75, 0, 1, 1.5, 1.5};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};

e = 1e-3;
inlet() = Surface In BoundingBox{-e, -e, -e, e, 5 + e, 3 + e};
outlet() = Surface In BoundingBox{8 - e, -e, -e, 8 + e, 5 + e, 3 + e};
cabinet() = Surface In BoundingBox{3.5 - e, 1.75 - e, -e, 4.5 + e, 3.25 + e, 1.5 + e};
walls() = Surface{:};
walls() -= {inlet(), outlet(), cabinet()};
Physical Surface("inlet") = {inlet()};
Physical Surface("outlet") = {outlet()};
Physical Surface("cabinet") = {cabinet()};
Physical Surface("walls") = {walls()};
Physical Volume("air") = {3};

Mesh.MeshSizeMin = 0.17;
Mesh.MeshSizeMax = 0.17;
