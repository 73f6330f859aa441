"""Arrays of HDF5 files."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsolve.core.errors import InputError
from parsolve.core.files import decode
from parsolve.mesh.formats.text import check_claim


def read_dataset(dataset: Any, rows: slice | None = None) -> NDArray[Any]:
    """A data set may claim any shape and store nothing, so its size is checked first."""
    shape = dataset.shape if rows is None else (len(range(len(dataset))[rows]), *dataset.shape[1:])
    stored = dataset.id.get_storage_size()
    for path in source_files(dataset):
        if not path.is_file():  # HDF5 would give zeros
            raise InputError(f"its data file {path} is missing; keep the files together")
        stored += path.stat().st_size
    check_claim(f"the data set {dataset.name}", dataset.dtype.itemsize * int(np.prod(shape, dtype=object)), stored)
    return np.asarray(dataset[() if rows is None else rows])


def source_files(dataset: Any) -> list[Path]:
    """The files that hold the values of a virtual data set."""
    if not dataset.is_virtual:
        return []
    own, layout = Path(dataset.file.filename), dataset.id.get_create_plist()
    names = dict.fromkeys(layout.get_virtual_filename(k) for k in range(layout.get_virtual_count()))
    return [own if name == "." else own.parent / name for name in names]


def text_attribute(item: Any, name: str) -> str:
    """Empty if there is none."""
    text = item.attrs.get(name, "")
    return decode(text) if isinstance(text, bytes) else str(text)
