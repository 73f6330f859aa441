"""Remake each meshes/*.msh from the Gmsh source beside it. Needs `pip install ".[meshing]"`."""

from pathlib import Path

import gmsh

for source in sorted((Path(__file__).parents[1] / "meshes").glob("*.geo")):
    gmsh.initialize()
    gmsh.option.setNumber("General.Verbosity", 2)
    gmsh.open(str(source))
    gmsh.model.mesh.generate(3)
    gmsh.option.setNumber("Mesh.Binary", 1)
    gmsh.write(str(source.with_suffix(".msh")))
    print(source.stem, len(gmsh.model.mesh.getNodes()[0]), "points")
    gmsh.finalize()
