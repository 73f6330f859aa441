"""SU2's text format."""

import re
from pathlib import Path

import numpy as np

from parsolve.core.errors import InputError
from parsolve.core.files import decode, plain_lines
from parsolve.mesh.cells import KINDS, VTK_TYPES
from parsolve.mesh.formats.text import Lines, gather, integers, line_number, one_piece, scan, truncated
from parsolve.mesh.mesh import Block
from parsolve.mesh.raw import Group, RawMesh

_KINDS = {number: KINDS[name] for name, number in VTK_TYPES.items()}


def read_su2(data: bytes, path: Path) -> RawMesh:
    data = plain_lines(data)
    dimension, points, blocks, markers, name = 0, None, None, None, None
    marked: list[tuple[str, Block]] = []
    found, periodic, offsets, motions = 0, False, [], []
    for keyword, argument, start, end in _keywords(data):
        if keyword == "MARKER_TAG":
            name = argument
        if keyword == "SEND_TO":
            _check_periodic_halo(argument, scan(data, start, end))
            found, periodic = found + 1, True
        if keyword == "NPERIODIC" and argument.strip("0") not in ("", "1"):  # the first is the identity
            periodic = True
        if keyword == "PERIODIC_INDEX":
            motions.append(scan(data, start, end).values)
        if keyword in ("AOA_OFFSET", "AOS_OFFSET") and re.search("[1-9]", argument.upper().partition("E")[0]):
            offsets.append(f"{keyword}= {argument[:30]}")
        if keyword == "MARKER_ELEMS" and name == "SEND_RECEIVE":
            continue
        if keyword not in ("NZONE", "NDIME", "NELEM", "NPOIN", "NMARK", "MARKER_ELEMS"):
            continue
        if not (number := re.match(r"\d{1,18}", argument)):
            raise truncated(f"line {line_number(data, start)}: {keyword} needs a whole number")
        count = int(number[0])
        if (keyword == "NZONE" and count > 1) or {"NELEM": blocks, "NPOIN": points}.get(keyword) is not None:
            zones = count if keyword == "NZONE" else "several"
            raise InputError(f"it has {zones} zones, which are not connected; save the one to solve on as its own file")
        if keyword == "NDIME":
            dimension = count
        elif keyword == "NMARK":
            markers = count
        elif keyword != "NZONE":
            lines = scan(data, start, end)
            if len(lines.starts) - 1 != count:
                raise truncated(f"{keyword} announces {count} lines, and {len(lines.starts) - 1} follow")
            if keyword == "NPOIN":
                if dimension not in (2, 3) or (np.diff(lines.starts) < dimension).any():
                    raise truncated("NDIME must be 2 or 3, and every point needs that many coordinates")
                points = gather(lines.values, lines.starts[:-1], dimension)
            elif keyword == "NELEM":
                blocks = _elements(lines)
            else:
                found += 1
                marked += [(name or str(found), block) for block in _elements(lines)]
    if points is None or blocks is None:
        raise truncated(f"it has no {'NELEM' if blocks is None else 'NPOIN'} section")
    if markers is None:
        raise truncated("it has no NMARK line, which reads NMARK= 0 in a mesh without markers")
    if found < markers:
        raise truncated(f"NMARK announces {markers} markers, and {found} follow")
    mesh = RawMesh(points, strict=True)
    for block in blocks:
        mesh.add(*block)
    mesh.groups = [Group(label, None, mesh.add(*block)) for label, block in marked]
    if periodic and b"SEND_TO" in data:
        mesh.note_periodic("NPERIODIC, with a halo of cells that is read too")
    elif periodic:  # each motion is a centre, three angles and a shift
        only_shifts = all(len(motion) == 9 and not motion[3:6].any() for motion in motions)
        mesh.note_periodic("NPERIODIC", shifts=[motion[6:] for motion in motions if only_shifts])
    mesh.notes += [f"the mesh file's {offset} is not added to the angle of the free stream" for offset in offsets]
    return mesh


def _check_periodic_halo(target: str, lines: Lines) -> None:
    """Old versions list the copies of periodic nodes as if they were sent to oneself, each with its transformation."""
    transformations = lines.values[lines.starts[1:] - 1]
    if target.lstrip("-") != "1" or (np.diff(lines.starts) != 3).any() or not transformations.all():
        raise one_piece("it has a SEND_RECEIVE marker")


def _keywords(data: bytes) -> list[tuple[str, str, int, int]]:
    """Each line KEYWORD= argument, with the range of the text from there to the next such line."""
    heads = []
    for match in re.finditer(rb"=([^\r\n%]*)", data):
        line_start = data.rfind(b"\n", 0, match.start()) + 1
        if b"%" not in (keyword := data[line_start : match.start()]):
            heads.append((decode(keyword).strip().upper(), decode(match[1]).strip(), match.end(), line_start))
    ends = [head[3] for head in heads[1:]] + [len(data)]
    return [(*head[:3], end) for head, end in zip(heads, ends, strict=False)]


def _elements(lines: Lines) -> list[Block]:
    values, starts, lengths = integers(lines.values), lines.starts[:-1], np.diff(lines.starts)
    blocks = []
    for number in np.unique(values[starts]):
        if number not in _KINDS:
            raise InputError(f"unknown element type {number}; valid: {', '.join(map(str, _KINDS))}")
        kind, chosen = _KINDS[number], values[starts] == number
        if (lengths[chosen] <= kind.size).any():
            raise truncated(f"a {kind.name} has fewer than {kind.size} nodes")
        blocks.append(Block(kind, gather(values, starts[chosen] + 1, kind.size)))
    return blocks
