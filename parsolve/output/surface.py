"""Values on the solid boundaries of a flow, as CSV and as a plot."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parsolve.core.arrays import Floats, Longs
from parsolve.core.files import replacing
from parsolve.core.parallel import gather, ownership
from parsolve.core.text import csv_text, plain_text
from parsolve.mesh.mesh import Mesh
from parsolve.mesh.sets import FacetSets
from parsolve.output.picture import save_figure

MOST_NAMED = 10  # boundaries in a legend
SPIKE = 5  # times the friction that a twentieth of the nodes exceed, above which a peak is cut off


class SurfacePatch(NamedTuple):
    """A boundary's nodes: in 2D along its curves, and in 3D by x, y and z."""

    points: Floats
    columns: dict[str, Floats]
    edges: Longs  # in 2D, pairs of rows


def gather_patches(mesh: Mesh, solids: FacetSets, columns: Mapping[str, Floats]) -> dict[str, SurfacePatch]:
    """`columns` have a value for each owned node. Collective; only rank 0 gets the patches.

    An entry whose facets all went to later ones has an empty patch.
    """
    if mesh.seams:
        node, mesh = mesh.seams.node, mesh.opened()[0]
        columns = {name: values[node[: mesh.owned]] for name, values in columns.items()}
    first, patches = ownership(mesh.comm, mesh.owned)[mesh.comm.rank], {}
    numbers = np.concatenate([first + np.arange(mesh.owned), mesh.ghosts])
    own = mesh.own_facets()
    for name, facets in solids.members.items():
        nodes = np.unique(np.concatenate([np.empty(0, int), *(rows.ravel() for _, rows in mesh.facet_nodes(facets))]))
        nodes = nodes[nodes < mesh.owned]
        edges = [numbers[rows] for _, rows in mesh.facet_nodes(facets[own[facets]]) if mesh.dimension == 2]
        table = np.column_stack([mesh.points[nodes], *(values[nodes] for values in columns.values())])
        if parts := gather(mesh.comm, (numbers[nodes], table, np.concatenate([np.empty((0, 2), int), *edges]))):
            known, table, pairs = map(np.concatenate, zip(*parts, strict=True))
            order = np.lexsort(table[:, : mesh.dimension].T[::-1])
            pairs = np.argsort(order)[np.searchsorted(known, pairs)]
            walk = _along(pairs, len(order)) if len(pairs) else np.arange(len(order))
            points, values = np.split(table[order[walk]], [mesh.dimension], axis=1)
            patches[name] = SurfacePatch(points, dict(zip(columns, values.T, strict=True)), np.argsort(walk)[pairs])
    return patches


def _along(edges: Longs, size: int) -> Longs:
    """The nodes curve by curve, each from an end if it has one."""
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import connected_components, depth_first_order

    graph = csr_matrix((np.ones(edges.size), (edges.ravel(), edges[:, ::-1].ravel())), (size, size))
    curve = connected_components(graph, directed=False)[1]
    ends_first = np.argsort(np.diff(graph.indptr) != 1, kind="stable")
    starts = ends_first[np.unique(curve[ends_first], return_index=True)[1]]
    return np.concatenate([depth_first_order(graph, start, return_predecessors=False) for start in starts])


def write_surface(path: Path, patches: Mapping[str, SurfacePatch]) -> None:
    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        for number, (name, (points, columns, _)) in enumerate(patches.items()):
            if not number:
                writer.writerow(["boundary", *"xyz"[: points.shape[1]], *columns])
            values = np.column_stack([points, *columns.values()]).astype(object)
            writer.writerows(np.column_stack([np.full(len(values), csv_text(name), object), values]).tolist())


def draw_surface(
    path: Path,
    patches: Mapping[str, SurfacePatch],
    history: Sequence[float],
    labels: Mapping[str, str],
    *,
    axis: int | None,
    title: str,
) -> None:
    """A panel for each column that has one of the `labels`, and then the residual's history.

    They are drawn against that coordinate. With none, it is the distance along a curve, or in 3D the longest axis.
    """
    from matplotlib.figure import Figure

    points = np.concatenate([patch.points for patch in patches.values()])
    if axis is None and points.shape[1] == 3:
        axis = int(np.ptp(points, axis=0).argmax())
    shown = [key for key in labels if any(key in patch.columns for patch in patches.values())]
    count = len(shown) + (len(history) > 1)
    figure = Figure(figsize=(8, 0.5 + 2.5 * count), dpi=100, layout="constrained")
    panels = figure.subplots(count, 1, squeeze=False)[:, 0]
    for axes, key in zip(panels, shown, strict=False):
        for number, (name, patch) in enumerate(patches.items()):
            _curve(axes, patch, axis, key, color=f"C{number}", label=plain_text(name).replace("$", r"\$").lstrip("_"))
        axes.set(xlabel="distance along the boundary" if axis is None else "xyz"[axis], ylabel=labels[key])
        axes.ticklabel_format(axis="y", useOffset=False)
        if key in ("cf", "shear"):
            _crop_spike(axes, np.concatenate([patch.columns[key] for patch in patches.values()]))
        if key == "cp":
            axes.invert_yaxis()  # suction is drawn upwards, by custom
        if key.startswith(("shear", "flux", "y_plus")):
            axes.axhline(0, color="0.5", linewidth=0.8)  # so that an even one looks even
    panels[0].set_title(title, parse_math=False)
    if len(patches) <= MOST_NAMED:
        panels[0].legend(markerscale=4)
    if len(history) > 1:
        panels[-1].semilogy(history, ".-")
        panels[-1].set(xlabel="nonlinear step", ylabel="residual")
    for axes in panels:
        axes.grid(alpha=0.3)
    save_figure(figure, path)


def _crop_spike(axes: Any, values: Floats) -> None:
    """The friction is infinite at a sharp leading edge, and would flatten the rest of its curve."""
    values = values[np.isfinite(values)]
    if len(values) and 0 < SPIKE * (usual := np.quantile(values, 0.95)) < values.max():
        axes.set_ylim(min(1.1 * values.min(), -0.1 * usual), 2 * usual)


def _curve(axes: Any, patch: SurfacePatch, axis: int | None, key: str, **style: Any) -> None:
    x, values = _distances(patch) if axis is None else patch.points[:, axis], patch.columns[key]
    if patch.points.shape[1] == 3:
        axes.plot(x, values, ".", markersize=1.5, rasterized=True, **style)
        return
    edges = patch.edges if axis is not None else patch.edges[np.ptp(patch.edges, axis=1) == 1]  # which opens a loop
    gaps = np.full((len(edges), 1), np.nan)
    axes.plot(*(np.hstack([line[edges], gaps]).ravel() for line in (x, values)), **style)


def _distances(patch: SurfacePatch) -> Floats:
    """Of a 2D patch's nodes from its first, along its curves."""
    return np.linalg.norm(np.diff(patch.points, axis=0, prepend=patch.points[:1]), axis=1).cumsum()
