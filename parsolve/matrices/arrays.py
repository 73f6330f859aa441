"""The named arrays of NumPy's, SciPy's and MATLAB's files."""

import io
import warnings
from typing import Any

import numpy as np
import scipy.sparse

from parsolve.mesh.formats.hdf import read_dataset


def read_npz(data: bytes, name: str) -> dict[str, Any]:
    """NumPy's arrays by their names, or SciPy's one sparse matrix under `name`."""
    with np.load(io.BytesIO(data)) as archive:
        if "format" not in archive:
            return dict(archive)
    return {name: scipy.sparse.load_npz(io.BytesIO(data))}


def read_matlab(data: bytes) -> dict[str, Any]:
    """SuiteSparse keeps its arrays in the structure Problem."""
    from scipy.io import loadmat

    if data.startswith(b"MATLAB 7.3"):
        return _matlab_hdf5(data)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = loadmat(io.BytesIO(data))
    if getattr(problem := found.get("Problem"), "dtype", np.dtype(float)).names:
        found = {name: problem[name].item() for name in problem.dtype.names}
    return {name: value for name, value in found.items() if hasattr(value, "dtype") and not name.startswith("__")}


def _matlab_hdf5(data: bytes) -> dict[str, Any]:
    import h5py

    arrays = {}
    with h5py.File(io.BytesIO(data)) as file:
        for name, item in file.get("Problem", file).items():
            if "MATLAB_sparse" in item.attrs:
                starts = read_dataset(item["jc"]).astype(np.int64)
                values, rows = (_numbers(item[part]) if part in item else np.empty(0) for part in ("data", "ir"))
                shape = (int(item.attrs["MATLAB_sparse"]), len(starts) - 1)
                arrays[name] = scipy.sparse.csc_matrix((values, rows.astype(np.int64), starts), shape)
            elif isinstance(item, h5py.Dataset) and _is_numeric(item):
                arrays[name] = _numbers(item).T
            else:
                arrays[name] = np.empty(0, object)
    return arrays


def _is_numeric(dataset: Any) -> bool:
    """Text and objects are stored as integers too, and an empty array as its shape."""
    is_other = dataset.attrs.get("MATLAB_class") in (b"char", "char") or dataset.dtype.kind == "O"
    return not (is_other or "MATLAB_empty" in dataset.attrs or "MATLAB_object_decode" in dataset.attrs)


def _numbers(dataset: Any) -> Any:
    values = read_dataset(dataset)
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
