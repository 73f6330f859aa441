"""A picture of a field. Each rank paints its own cells, so the cost on rank 0 does not grow with the mesh."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats, as_ints
from parsolve.core.files import replacing
from parsolve.core.parallel import on_root
from parsolve.mesh.box import SPLITS
from parsolve.mesh.cells import TETRA, TRIANGLE
from parsolve.mesh.mesh import Mesh, global_bounds
from parsolve.output._raster import paint
from parsolve.output.profiles import Profile, draw_profiles, mark_lines
from parsolve.output.streamlines import arrowhead, streamlines

WIDTH, TALLEST = 900, 900  # pixels of a panel, and of all together
LEFT, RIGHT, BOTTOM, TOP, GAP = 105, 150, 60, 45, 45  # the margins, with room for the longest labels
PANELS_IN_A_ROW, PANEL_HEIGHT, PANEL_MARGIN = 3, 220, 90  # of profiles, in pixels; the margin holds their labels
DPI, CHARACTER = 110, 10  # and the pixels that one of the title's takes
SIMPLICES = {
    "triangle": ((0, 1, 2),),
    "quad": SPLITS["triangle"],
    "tetra": ((0, 1, 2, 3),),
    "hexahedron": SPLITS["tetra"],
    "wedge": ((0, 1, 2, 3), (1, 2, 3, 4), (2, 3, 4, 5)),
    "pyramid": ((0, 1, 2, 4), (0, 2, 3, 4)),
}


class _View(NamedTuple):
    low: Floats  # in 3D, the third entries are the level of the slice
    high: Floats

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns. A very slender domain is drawn stretched."""
        width, height = (self.high - self.low)[:2]
        return int(WIDTH * np.clip(height / width, 0.15, 1)), int(WIDTH * np.clip(width / height, 0.15, 1))


def draw_field(
    path: Path,
    domain: Mesh,
    mesh: Mesh,
    fields: Mapping[str, Floats],
    *,
    title: str,
    label: str = "",
    profiles: Sequence[Profile] = (),
) -> None:
    """Colours for the field named `label`, and streamlines. A 3D mesh is cut along the flow. Collective.

    The fields are on `mesh`, which covers the same region as `domain` and need not know its boundaries. Each field
    of the `profiles` gets a panel below.
    """
    mesh, fields = mesh.opened(fields)
    label = label or ("u" if "u" in fields else "pressure")
    axes = _axes(mesh, fields.get("velocity"))
    views, names = _views(domain, axes), ["xyz"[axis] for axis in axes]
    columns = [fields[label][:, None], *([fields["velocity"][:, axes[:2]]] if "velocity" in fields else [])]
    images = [_image(mesh, axes, np.ascontiguousarray(np.hstack(columns)), view) for view in views]
    if mesh.dimension == 3:
        title += f"  ({names[2]} = {views[0].low[2]:.4g})"
    on_root(mesh.comm, lambda: _save(path, views, images, names, label, title, profiles))


def _axes(mesh: Mesh, velocity: Floats | None) -> list[int]:
    """Those that run to the right, up, and through the picture. The last is z, unless the flow runs along z."""
    if mesh.dimension == 3 and velocity is not None:
        x, y, z = mesh.comm.allreduce(abs(velocity[: mesh.owned]).sum(axis=0))
        if z > x + y:
            return [2, 1, 0] if y >= x else [2, 0, 1]
    return list(range(mesh.dimension))


def _views(mesh: Mesh, axes: list[int]) -> list[_View]:
    """The whole domain, or where a body in it would be too small to see, its wake and a close-up."""
    low, high = (corner[axes] for corner in mesh.bounds())
    middle, span = (low + high) / 2, high - low
    centres, outer = mesh.facet_centres()[:, axes], ~mesh.facets["interior"]
    central = outer & (abs(centres - middle)[:, :2] < 0.3 * span[:2]).all(axis=1)
    if mesh.dimension == 3:  # the end walls of a slab pass through the middle too
        central &= abs(centres[:, 2] - middle[2]) < 0.4 * span[2]
    # A body on a plane of symmetry is not central, and is known as a boundary that is small and not flat.
    named = (global_bounds(mesh.comm, centres[facets[outer[facets]]]) for facets in mesh.boundaries.members.values())
    curved = [(first, last) for first, last in named if (last - first)[:2].min() > 0.01 * (last - first).max()]
    for body_low, body_high in (global_bounds(mesh.comm, centres[central]), *curved):
        if 0 < (size := (body_high - body_low)[:2].max()) < 0.12 * span[:2].min():
            break
    else:
        return [_View(np.append(low[:2], middle[2:]), np.append(high[:2], middle[2:]))]
    centre, gaps = (body_low + body_high) / 2, (body_low - low)[2:] / size
    centre[2:] = np.where(gaps < 0.05, np.minimum(low[2:] + 0.02 * size, middle[2:]), centre[2:])
    windows = (((-1.0, -0.75), (3.5, 0.75)), ((-0.65, -0.25), (0.85, 0.25)))
    tall = np.array([0, max((body_high - body_low)[1] / size - 0.25, 0) * 0.7])
    zoom = np.array([1 + 4 * tall[1], 1])
    return [
        _View(
            *(
                np.append(centre[:2] + size * (zoom * corner + sign * tall), centre[2:])
                for corner, sign in zip(window, (-1, 1), strict=True)
            )
        )
        for window in windows
    ]


def _image(mesh: Mesh, axes: list[int], fields: Floats, view: _View) -> Floats:
    rows, columns = view.shape
    pixels = np.take(mesh.points, axes, axis=1) - view.low
    pixels[:, :2] = pixels[:, :2] * (columns, rows) / (view.high - view.low)[:2] - 0.5
    image = np.full((rows, columns, fields.shape[1]), -np.inf)
    simplex = TRIANGLE if mesh.dimension == 2 else TETRA
    for kind, cells in mesh.blocks:
        for corners in SIMPLICES[kind.name]:
            simplices = cells if len(corners) == kind.size else np.take(cells, corners, axis=1)
            paint(pixels, as_ints(simplices), simplex.shape(simplex.vertices)[1][0], fields, image)
    mesh.comm.Reduce(*((MPI.IN_PLACE, image) if mesh.comm.rank == 0 else (image, None)), MPI.MAX)
    image[np.isinf(image)] = np.nan
    return image


def _save(
    path: Path,
    views: list[_View],
    images: list[Floats],
    names: list[str],
    label: str,
    title: str,
    profiles: Sequence[Profile],
) -> None:
    """The layout is in pixels: Matplotlib's own would take longer than all the rest, and resample the images."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

    shrink = min(TALLEST / sum(len(image) for image in images), 1)
    sizes = [shrink * np.array(image.shape[1::-1]) for image in images]
    wide, tall = max(size[0] for size in sizes), sum(size[1] + GAP for size in sizes) - GAP
    left = LEFT + max(CHARACTER * len(title) - wide - 2 * LEFT, 0) / 2
    panels = list(profiles[0].fields) if profiles else []
    bottom = BOTTOM + math.ceil(len(panels) / PANELS_IN_A_ROW) * (PANEL_HEIGHT + PANEL_MARGIN + GAP / 2)
    left += (WIDTH - wide) / 2 if panels else 0
    whole = np.array([left + wide + max(RIGHT, left), bottom + tall + TOP])
    figure, top = Figure(figsize=whole / DPI, dpi=DPI), bottom + tall
    _draw_panels(figure, profiles, panels, whole, bottom - BOTTOM)
    colours = ScalarMappable(cmap="inferno")
    if len(seen := np.concatenate([image[..., 0][np.isfinite(image[..., 0])] for image in images])):
        colours.set_clim(seen.min(), seen.max())
    bar = figure.add_axes(np.array([left + wide + 25, bottom, 22, tall]) / np.tile(whole, 2))
    figure.colorbar(colours, cax=bar, label=label)
    for view, image, size in zip(views, images, sizes, strict=True):
        axes = figure.add_axes(np.array([left, top - size[1], *size]) / np.tile(whole, 2))
        top -= size[1] + GAP
        extent = (view.low[0], view.high[0], view.low[1], view.high[1])
        painted = colours.to_rgba(np.ma.masked_invalid(image[..., 0]), bytes=True)
        axes.imshow(painted, origin="lower", extent=extent, aspect="auto", interpolation="none")
        if image.shape[2] == 3:
            _draw_streamlines(axes, view, image[..., 1:])
        mark_lines(axes, profiles, ["xyz".index(name) for name in names[:2]])
        axes.set(xlim=extent[:2], ylim=extent[2:], ylabel=names[1], facecolor="0.75")
    axes.set_xlabel(names[0])
    figure.text(
        (left + wide / 2) / whole[0], 1 - 0.6 * TOP / whole[1], title, ha="center", size="large", parse_math=False
    )
    save_figure(figure, path)


def _draw_panels(figure: Any, profiles: Sequence[Profile], fields: list[str], whole: Floats, top: float) -> None:
    """In rows across the figure, whose size is `whole`, from the height `top` downwards."""
    pitch = (whole[0] - GAP) / max(min(len(fields), PANELS_IN_A_ROW), 1)
    for number, field in enumerate(fields):
        row, column = divmod(number, PANELS_IN_A_ROW)
        low = top - GAP - PANEL_HEIGHT - row * (PANEL_HEIGHT + PANEL_MARGIN + GAP / 2)
        place = np.array([PANEL_MARGIN + column * pitch, low, pitch - PANEL_MARGIN, PANEL_HEIGHT])
        draw_profiles(figure.add_axes(place / np.tile(whole, 2)), profiles, field, named=not number)


def _draw_streamlines(axes: Any, view: _View, velocity: Floats) -> None:
    from matplotlib.collections import LineCollection, PolyCollection

    low, pixel = view.low[:2], (view.high - view.low)[:2] / view.shape[::-1]
    lines = streamlines(velocity / pixel)
    for kind, shapes, width in ((LineCollection, lines, 0.5), (PolyCollection, map(arrowhead, lines), 0)):
        placed = [low + (shape + 0.5) * pixel for shape in shapes]
        axes.add_collection(kind(placed, color=(0.6, 0.8, 1, 0.55), linewidth=width), autolim=False)


def save_figure(figure: Any, path: Path) -> None:
    with replacing(path) as scratch:
        kind = path.suffix[1:].lower()
        figure.savefig(scratch, format=kind, **({"pil_kwargs": {"compress_level": 2}} if kind == "png" else {}))
