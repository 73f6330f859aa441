// A sphere of diameter 1 at the origin, in a duct along x. Cells are finest on the sphere and in its wake.
DefineConstant[size = 0.09];
SetFactory("OpenCASCADE");
Box(1) = {-3, -3, -3, 9, 6, 6};
Sphere(2) = {0, 0, 0, 0.5};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};

Field[1] = MathEval;
Field[1].F = Sprintf("%g * (1 + Min(4 * Abs(Sqrt(x*x + y*y + z*z) - 0.5), 1.2 + 0.3 * Abs(x) + 4 * Max(0, Max(-x, Sqrt(y*y + z*z) - 0.4))))", size);
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;

ball() = Surface In BoundingBox {-1, -1, -1, 1, 1, 1};
inlet() = Surface In BoundingBox {-3.1, -4, -4, -2.9, 4, 4};
outlet() = Surface In BoundingBox {5.9, -4, -4, 6.1, 4, 4};
sides() = Surface {:};
sides() -= {ball(), inlet(), outlet()};
Physical Surface("sphere") = ball();
Physical Surface("inlet") = inlet();
Physical Surface("outlet") = outlet();
Physical Surface("sides") = sides();
Physical Volume("fluid") = {3};
