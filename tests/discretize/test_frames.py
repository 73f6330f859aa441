"""A velocity that is a series in time, in each kind of file that holds one."""

import json

import meshio
import numpy as np
import pytest
from cfd_files import write_foam, write_foam_field
from polyhedral import ordinary

import parsolve

SPEEDS = {0.0: 0.0, 0.25: 2.0, 1.0: 0.5}  # by time. The distance is 0.25 by the second, and 1.1875 by the last.
POINTS = np.array([[x, y, 0.0] for x in (0, 0.5, 1) for y in (0, 1)])
CELLS = [("quad", np.array([[0, 2, 3, 1], [2, 4, 5, 3]]))]


def vectors(speed, count=6):
    return np.tile([speed, 0.0, 0.0], (count, 1))


def xdmf(folder):
    with meshio.xdmf.TimeSeriesWriter(path := folder / "a.xdmf", data_format="XML") as writer:
        writer.write_points_cells(POINTS, CELLS)
        for time, speed in SPEEDS.items():
            writer.write_data(time, cell_data={"U": [vectors(speed, 2)]})
    return path


def frames(folder):
    for time, speed in SPEEDS.items():
        meshio.write(folder / f"{time}.vtu", meshio.Mesh(POINTS, CELLS, {"U": vectors(speed)}))
    return reversed(SPEEDS)


def pvd(folder):
    entries = "".join(f'<DataSet timestep="{time}" file="{time}.vtu"/>' for time in frames(folder))
    (folder / "a.pvd").write_text(f'<VTKFile type="Collection"><Collection>{entries}</Collection></VTKFile>')
    return folder / "a.pvd"


def series(folder):
    files = [{"name": f"{time}.vtu", "time": time} for time in frames(folder)]
    (folder / "a.vtu.series").write_text(json.dumps({"files": files}))
    return folder / "a.vtu.series"


def gmsh(folder):
    meshio.gmsh.write(path := folder / "a.msh", meshio.Mesh(POINTS, CELLS), fmt_version="4.1", binary=False)
    with path.open("a") as file:
        for step, (time, speed) in enumerate(SPEEDS.items()):
            rows = "".join(f"{node} {speed} 0 0\n" for node in range(1, 7))
            file.write(f'$NodeData\n1\n"U"\n1\n{time}\n3\n{step}\n3\n6\n{rows}$EndNodeData\n')
    return path


def exodus(folder):
    from scipy.io import netcdf_file

    arrays = {"coord": POINTS.T[:2], "connect1": CELLS[0][1].astype("i4") + 1, "time_whole": np.array(list(SPEEDS))}
    arrays["name_nod_var"] = np.array([list("U_x"), list("U_y")], "S1")
    arrays |= {f"vals_nod_var{k + 1}": np.array([vectors(speed)[:, k] for speed in SPEEDS.values()]) for k in (0, 1)}
    with netcdf_file(folder / "a.exo", "w") as file:
        for size in (2, 3, 4, 6):
            file.createDimension(f"n{size}", size)
        for name, values in arrays.items():
            file.createVariable(name, values.dtype, [f"n{size}" for size in values.shape])[:] = values
        file.variables["connect1"].elem_type = "QUAD"
    return folder / "a.exo"


def openfoam(folder):
    write_foam(folder, given := ordinary("hexahedron", 2))
    for time, speed in SPEEDS.items():
        write_foam_field(folder / f"{time:g}/U", vectors(speed, given.count))
    return folder


def carried(mesh, velocity, end=1):
    """u = x less the distance, which the stages' mean velocities give exactly. Returns that distance at the end."""
    sides = {"left": {"where": "x == 0", "flux": -1}, "right": {"where": "x == 1", "flux": 1}}
    transport = {"diffusivity": 1, "velocity": velocity, "initial": "x", "boundary": sides}
    report = parsolve.solve({"mesh": mesh, "transport": transport, "time": {"end": end, "step": 0.125}}).report
    return -report["transport"]["min"], [text for text in report["warnings"] if "series" in text]


@pytest.mark.parametrize("write", [xdmf, pvd, series, gmsh, exodus, openfoam])
def test_the_velocity_follows_its_frames(tmp_path, write):
    mesh = {"file": write(tmp_path), "refine": int(write is xdmf)}
    assert carried(mesh, {"field": "U"}) == (pytest.approx(1.1875), [])


def test_the_last_frame_of_another_mesh_holds_after_its_time(tmp_path):
    distance, (warning,) = carried({"box": {"cells": [3, 3]}}, {"field": "U", "file": pvd(tmp_path)}, end=1.5)
    assert distance == pytest.approx(1.4375) and "from t = 0 to 1, and the case from 0 to 1.5" in warning


def test_the_folders_of_a_steady_openfoam_case_are_no_times(tmp_path):
    (openfoam(tmp_path) / "system").mkdir(exist_ok=True)
    (tmp_path / "system/fvSchemes").write_text("ddtSchemes\n{\n    default  steadyState;\n}\n")
    distance, (warning,) = carried({"file": tmp_path}, {"field": "U"})
    assert distance == pytest.approx(0.5) and "its last values serve" in warning
