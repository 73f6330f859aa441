// The flow over a flat plate from x = 0 to 2, for turbulent flow. Cells are small at the wall and at the leading edge.
// The first cell is 2e-6 high, which gives a y+ near 0.4 at a Reynolds number of 5e6 on a length of 1.
Point(1) = {-1 / 3, 0, 0};
Point(2) = {0, 0, 0};
Point(3) = {2, 0, 0};
Point(4) = {-1 / 3, 1, 0};
Point(5) = {0, 1, 0};
Point(6) = {2, 1, 0};
Line(1) = {2, 1};
Line(2) = {2, 3};
Line(3) = {5, 4};
Line(4) = {5, 6};
For k In {1 : 3}
  Line(4 + k) = {k, k + 3};
EndFor
Curve Loop(1) = {-1, 6, 3, -5};
Curve Loop(2) = {2, 7, -4, -6};
Plane Surface(1) = {1};
Plane Surface(2) = {2};
Transfinite Curve {1, 3} = 17 Using Progression 1.35;
Transfinite Curve {2, 4} = 53 Using Progression 1.11;
Transfinite Curve {5 : 7} = 57 Using Progression 1.23;
Transfinite Surface {1, 2};
Recombine Surface {1, 2};

Physical Curve("ahead") = {1};
Physical Curve("plate") = {2};
Physical Curve("top") = {3, 4};
Physical Curve("inlet") = {5};
Physical Curve("outlet") = {7};
Physical Surface("fluid") = {1, 2};
