"""Every form in which Gmsh itself saves a mesh."""

import itertools

import numpy as np
import pytest

from parsolve.core.errors import InputError
from parsolve.driver.problem import describe_mesh
from parsolve.mesh.formats import read_mesh

try:
    import gmsh
except (ImportError, OSError):
    pytest.skip("Gmsh is not installed", allow_module_level=True)


@pytest.fixture(params=[2, 3])
def model(request):
    """Two halves of the unit square or cube, one of them recombined or extruded, and what a reader must find."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMin", 0.3)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.3)
    d, occ = request.param, gmsh.model.occ
    halves, _ = occ.fragment(*([(2, occ.addRectangle(x, 0, 0, 0.5, 1))] for x in (0, 0.5)))
    if d == 3:
        occ.extrude(halves, 0, 0, 1, [2], recombine=True)
    occ.synchronize()
    gmsh.model.mesh.setRecombine(*halves[0])
    groups = {"inlet": (d - 1, 0, 0), "middle": (d - 1, 0.5, 0.5), "half": (d, 0, 0.5), "all": (d, 0, 1)}
    for tag, (name, (dimension, low, high)) in enumerate(groups.items(), start=11):
        entities = gmsh.model.getEntitiesInBoundingBox(low - 0.01, -1, -1, high + 0.01, 2, 2, dimension)
        gmsh.model.addPhysicalGroup(dimension, [entity for _, entity in entities], tag, name)
    gmsh.model.mesh.generate(d)

    def count(dimension, tag):
        entities = gmsh.model.getEntitiesForPhysicalGroup(dimension, tag)
        return sum(len(tags) for entity in entities for tags in gmsh.model.mesh.getElements(dimension, entity)[1])

    yield {name: count(dimension, tag) for tag, (name, (dimension, _, _)) in enumerate(groups.items(), start=11)}
    gmsh.finalize()


def saved(path, **options):
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.write(str(path))
    return path


def counts(path):
    found = describe_mesh(mesh := read_mesh(path))
    assert found["volume"] == pytest.approx(1) and not mesh.notes
    return found["boundaries"] | {name: len(cells) for name, cells in mesh.regions.items()}


@pytest.mark.parametrize("order", [1, 2])
def test_the_other_formats_that_gmsh_writes(tmp_path, model, order):
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", 1)
    gmsh.model.mesh.setOrder(order)
    for suffix in ("unv", "med"):
        assert counts(saved(tmp_path / f"m.{suffix}", SaveGroupsOfNodes=1)) == model
    paths = [saved(tmp_path / f"{form}.bdf", BdfFieldFormat=form, SaveElementTagType=2) for form in range(3)]
    for path in paths + [saved(tmp_path / f"{binary}.vtk", Binary=binary) for binary in (0, 1)]:
        found = counts(path)
        assert [found["11"], found["12"], found["13"]] == [model["inlet"], model["middle"], model["half"]], path


@pytest.mark.parametrize("change", ["none", "order 2", "order 3", "incomplete", "sparse", "partitions", "ghosts"])
def test_forms(tmp_path, model, change):
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", change == "incomplete")
    gmsh.option.setNumber("Mesh.PartitionCreateGhostCells", change == "ghosts")
    gmsh.model.mesh.setOrder({"order 2": 2, "order 3": 3, "incomplete": 3}.get(change, 1))
    if change == "sparse":
        tags = gmsh.model.mesh.getNodes()[0]
        gmsh.model.mesh.renumberNodes(tags, 1000 * np.random.default_rng(0).permutation(tags))
    if change in ("partitions", "ghosts"):
        gmsh.model.mesh.partition(3)
    for version, binary, everything, parametric in itertools.product([2.2, 4.0, 4.1], *[(0, 1)] * 3):
        if (version, binary) != (4.0, 1):  # Gmsh no longer writes that
            options = {"MshFileVersion": version, "Binary": binary, "SaveAll": everything, "SaveParametric": parametric}
            expected = {} if everything and version == 2.2 else model  # Gmsh then writes no groups
            assert counts(saved(tmp_path / "m.msh", **options)) == expected, options


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_each_piece_of_a_split_mesh_is_refused(tmp_path, model, version):
    gmsh.option.setNumber("Mesh.PartitionCreateGhostCells", 1)
    gmsh.model.mesh.partition(2)
    saved(tmp_path / "m.msh", MshFileVersion=version, PartitionSplitMeshFiles=1)
    for piece in (1, 2):
        with pytest.raises(InputError, match="one piece"):
            read_mesh(tmp_path / f"m_{piece}.msh")


@pytest.mark.parametrize("order", [1, 2])
def test_other_formats(tmp_path, model, order):
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", 1)
    gmsh.model.mesh.setOrder(order)
    assert counts(saved(tmp_path / "m.inp", SaveGroupsOfNodes=1)) == model
    if order == 1:
        assert counts(saved(tmp_path / "m.su2")) == {name: model[name] for name in ("inlet", "middle")}
    found = counts(saved(tmp_path / "m.vtk"))
    assert (found["11"], found["12"]) == (model["inlet"], model["middle"])


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)])
def test_fields(tmp_path, model, version, binary):
    gmsh.model.removePhysicalGroups([(d := gmsh.model.getDimension(), 13)])  # or format 2 has some cells twice
    gmsh.open(str(path := saved(tmp_path / "m.msh", MshFileVersion=version, Binary=binary)))  # for its numbering
    (nodes, x, _), cells = gmsh.model.mesh.getNodes(), np.concatenate(gmsh.model.mesh.getElements(d, 1)[1])
    gmsh.option.setNumber("PostProcessing.SaveMesh", 0)
    for name, kind, tags, values in (("U", "NodeData", nodes, x), ("k", "ElementData", cells, np.ones(len(cells)))):
        view = gmsh.view.add(name)
        for step in (0, 1):
            gmsh.view.addHomogeneousModelData(view, step, "", kind, tags, step * values)
        gmsh.view.write(view, str(path), append=True)
    mesh = read_mesh(path)
    assert mesh.fields["U"][:, :d] == pytest.approx(mesh.points)
    on_left = np.concatenate([mesh.points[cells, 0].mean(axis=1) < 0.5 for _, cells in mesh.blocks])
    assert (mesh.cell_fields["k"][on_left] == 1).all() and np.isnan(mesh.cell_fields["k"][~on_left]).all()
