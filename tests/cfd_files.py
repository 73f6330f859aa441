"""Writers of OpenFOAM, Fluent and CGNS files, from meshes that are given by their faces or as trees."""

import gzip

import h5py
import numpy as np


def foam_file(path, kind, body, *, binary=False, packed=False, arch="LSB;label=32;scalar=64"):
    header = f'FoamFile {{ version 2.0; format {"binary" if binary else "ascii"}; arch "{arch}"; class {kind}; }}\n'
    data = f"/* a comment */\n{header}// another\n".encode() + body + b"\n// the end\n"
    path.parent.mkdir(parents=True, exist_ok=True)
    (path.with_name(f"{path.name}.gz") if packed else path).write_bytes(gzip.compress(data) if packed else data)


def foam_list(values, *, binary=False, arch="LSB;label=32;scalar=64", **_):
    values = np.asarray(values)
    if binary:
        whole = values.dtype.kind == "i"
        width = 8 if ("label=64" if whole else "scalar=64") in arch else 4
        body = values.astype(f"{'>' if 'MSB' in arch else '<'}{'i' if whole else 'f'}{width}").tobytes()
    else:
        rows = (f"({' '.join(map(repr, row))})" if values.ndim > 1 else repr(row) for row in values.tolist())
        body = "\n".join(["", *rows, ""]).encode()
    return b"\n%d\n(%b)\n" % (len(values), body)


def unit_patch(centre):
    return "left patch" if centre[0] < 1e-9 else "right patch" if centre[0] > 1 - 1e-9 else "walls wall"


def write_foam(case, given, *, zones=None, patch_at=unit_patch, **form):
    """The polyMesh of a case. `patch_at` gives the name and the type of the patch that has a face's centre."""
    folder, inner, patches = case / "constant/polyMesh", len(given.neighbours), {}
    for number, face in enumerate(given.faces[inner:], start=inner):
        patches.setdefault(patch_at(given.points[face].mean(axis=0)), []).append(number)
    order = [*range(inner), *(number for numbers in patches.values() for number in numbers)]
    given = given._replace(faces=[given.faces[k] for k in order], owners=[given.owners[k] for k in order])
    foam_file(folder / "points", "vectorField", foam_list(given.points, **form), **form)
    if form.get("binary"):
        starts = np.cumsum([0, *map(len, given.faces)])
        body = foam_list(starts, **form) + foam_list(np.concatenate(given.faces), **form)
        foam_file(folder / "faces", "faceCompactList", body, **form)
    else:
        rows = "\n".join(f"{len(face)}({' '.join(map(str, face))})" for face in given.faces)
        foam_file(folder / "faces", "faceList", f"{len(given.faces)}\n(\n{rows}\n)".encode(), **form)
    foam_file(folder / "owner", "labelList", foam_list(given.owners, **form), **form)
    foam_file(folder / "neighbour", "labelList", foam_list(given.neighbours, **form), **form)
    entries = (
        "{} {{ type {}; nFaces {}; startFace {}; }}".format(*name.split(), len(faces), order.index(faces[0]))
        for name, faces in patches.items()
    )
    foam_file(folder / "boundary", "polyBoundaryMesh", f"{len(patches)} ( {' '.join(entries)} )".encode(), **form)
    if zones:
        form_of_zone = b"%b { type cellZone; cellLabels List<label> %b; }"
        entries = (form_of_zone % (name.encode(), foam_list(cells, **form)) for name, cells in zones.items())
        foam_file(folder / "cellZones", "regIOobject", b"%d (%b)" % (len(zones), b"\n".join(entries)), **form)
    return case


def write_foam_field(path, values, conditions='".*" { type zeroGradient; }', **form):
    kind = "vector" if np.ndim(values) > 1 else "scalar"
    body = b"dimensions [0 1 -1 0 0 0 0];\ninternalField nonuniform List<%b>%b;\nboundaryField { %b }"
    body %= kind.encode(), foam_list(values, **form), conditions.encode()
    foam_file(path, f"vol{kind.title()}Field", body, **form)


def fluent_section(index, header, rows=None, *, real=0, whole=4, order="<"):
    """`real` is the width of a real number in a binary file, and `whole` that of an integer."""
    index += {0: 0, 4: 2000, 8: 3000}[real]
    start = f"({index} ({' '.join(f'{number:x}' for number in header)})".encode()
    end = b"\nEnd of Binary Section   %d)\n" % index if real else b")\n"
    if rows is None:
        return start + end
    if real:
        body = np.concatenate(rows).astype(f"{order}f{real}" if index % 1000 == 10 else f"{order}i{whole}").tobytes()
    else:
        word = (lambda x: repr(float(x))) if index == 10 else "{:x}".format
        body = "\n".join(["", *(" ".join(map(word, row)) for row in rows)]).encode()
    return start + b"\n(" + body + b")" + end


def write_fluent(path, given, *, extra=b"", codes=(1, 17), **form):
    """With the boundaries left, right and walls, and the regions first (of one cell) and rest."""
    size, dimension = given.points.shape
    machine = "23 1" if form.get("order") == ">" else "60 0"
    parts = [f'(0 "a ( comment in C:\\")\n(4 ({machine} 0 1 2 4 4 4 8 4 4))\n(2 {dimension})\n'.encode()]
    parts += [fluent_section(10, [0, 1, size, 0, dimension]), fluent_section(12, [0, 1, given.count, 0], **form)]
    parts.append(fluent_section(10, [2, 3, size, 1, dimension], given.points[2:], **form))
    parts.append(fluent_section(10, [1, 1, 2, 2, dimension], given.points[:2], **form))
    parts.append(fluent_section(12, [3, 1, 1, codes[0], 0], [[7]], **form))
    parts.append(fluent_section(12, [4, 2, given.count, codes[1], 7], **form))
    others = [*given.neighbours, *[-1] * len(given.faces)]
    zones = {"inside": range(len(given.neighbours)), **given.sides()}
    for tag, (name, faces) in enumerate(zones.items(), start=15):
        sizes = {len(given.faces[k]) for k in faces}
        kind = max(sizes) if len(sizes) == 1 and max(sizes) < 5 else 0
        rows = [[*np.add(given.faces[k][::-1], 1), given.owners[k] + 1, others[k] + 1] for k in faces]
        rows = rows if kind else [[len(row) - 2, *row] for row in rows]
        parts.append(fluent_section(13, [tag, faces[0] + 1, faces[-1] + 1, 3 - (tag == 15), kind], rows, **form))
        parts.append(f'(39 ({tag} {"interior" if tag == 15 else "wall"} {name} 1)((key ") (" #\\))))\n'.encode())
    parts.append(fluent_section(11, [5, 1, 1, 5, 2], [[1, 2]], **form))
    path.write_bytes(b"".join(parts) + b"(45 (3 cells first)())\n(45 (4 cells rest)())\n" + extra)
    return path


def node(name, label, data=None, *children):
    """A node of a CGNS tree."""
    return name, f"{label}_t", data, children


def text_node(label, text):
    return node(label, label, text)


def patch(name, label, indices, *children, location=None, form="PointRange", data="UserDefined"):
    indices = np.array(indices).reshape(len(indices), -1)
    where = node(form, "IndexRange" if form.endswith("Range") else "IndexArray", indices)
    return node(name, label, data, where, *children, *([text_node("GridLocation", location)] if location else []))


def cgns_zone(name, points, *children, cells=None):
    """Structured, unless it has a number of `cells`. The axes of `points` are k, j, i and the coordinate."""
    shape = np.array(points.shape[-2::-1])
    sizes = np.array([shape, [cells] if cells else shape - 1, 0 * shape])
    axes = (node(f"Coordinate{axis}", "DataArray", points[..., a]) for a, axis in enumerate("XYZ"[: points.shape[-1]]))
    given = any(child[0] == "GridCoordinates" for child in children)
    grid = [] if given else [node("GridCoordinates", "GridCoordinates", None, *axes)]
    return node(name, "Zone", sizes, text_node("ZoneType", "Unstructured" if cells else "Structured"), *grid, *children)


def cgns_section(name, code, first, count, words, *children):
    span = node("ElementRange", "IndexRange", np.array([first, first + count - 1]))
    table = node("ElementConnectivity", "DataArray", np.ravel(words))
    return node(name, "Elements", np.array([code, 0]), span, table, *children)


def write_cgns(path, dimension, *children, version=3.3):
    """In HDF5. The data of a link are its file and its path."""

    def stored(text):
        return np.frombuffer(text.encode(), np.int8)

    def write(parent, name, label, data, members):
        group = parent.create_group(name, track_order=True)
        data = stored(data) if isinstance(data, str) else data
        kind = "MT" if data is None else "LK" if isinstance(data, tuple) else ""
        if kind == "LK":
            group[" file"], group[" path"] = (stored(f"{text}\0") for text in data)
        elif not kind:
            group[" data"] = data = data.astype(np.int32) if data.dtype == np.int64 else data
            kind = {"int8": "C1", "int32": "I4", "float32": "R4", "float64": "R8"}[data.dtype.name]
        for key, text, size in (("name", name, 33), ("label", label, 33), ("type", kind, 3)):
            group.attrs[key] = np.array(text, f"S{size}")
        for member in members:
            write(group, *member)

    with h5py.File(path, "w", track_order=True) as file:
        write(file, *node("CGNSLibraryVersion", "CGNSLibraryVersion", np.array([version], np.float32)))
        write(file, *node("Base", "CGNSBase", np.array([dimension, dimension]), *children))
    return path
