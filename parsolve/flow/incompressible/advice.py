"""Warnings about cases that are solved as they are written, but are seldom meant so. All is collective."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats
from parsolve.core.errors import InputError
from parsolve.flow.boundaries import FlowBoundaries
from parsolve.flow.incompressible.constraints import Constraints
from parsolve.mesh.subdomain import connected_pieces

RIM_LOSS = 0.01  # of an inlet's flow: about the error of a coarse mesh
DRAWN_IN = 0.05  # of all that enters: more than an eddy, or a boundary layer's displacement, draws through an outlet
NO_FLOW = 1e-6  # of the flow at which the Reynolds number is 1, and which rounding stays far below


def on_inner_walls(boundaries: FlowBoundaries) -> Iterator[str]:
    """The pressure is continuous across a wall inside the domain, and so drives a flow in what the wall shuts off."""
    mesh, inner = boundaries.mesh, boundaries.inner
    if (last := mesh.comm.allreduce(int(inner.max(initial=-1)), MPI.MAX)) < 0:
        return
    free = ~boundaries.solid
    whole = connected_pieces(mesh, free).max(initial=-1)
    for _, nodes in mesh.facet_nodes(inner >= 0):
        free[nodes] = False
    cut = connected_pieces(mesh, free).max(initial=-1)
    if mesh.comm.allreduce(cut, MPI.MAX) > mesh.comm.allreduce(whole, MPI.MAX):
        yield (
            f"the wall flow.boundary.{list(boundaries.entries)[last]} lies inside the domain, and the flow leaks "
            "through it to the part that it shuts off; if that part is solid, name the fluid in flow.regions"
        )


def on_inlets(constraints: Constraints, velocity: Floats, time: float) -> Iterator[str]:
    """An inlet does not carry what its velocity says if another entry holds its rim, or if the rim crosses a wall."""
    boundaries, meter = constraints.boundaries, constraints.meter
    entries, stated = list(boundaries.entries.items()), np.full(len(meter.nodes), np.nan)
    inlets = [k for k, (_, entry) in enumerate(entries) if entry.type == "inlet" and entry.flow_rate is None]
    with suppress(InputError):  # a formula need not be finite on a rim that it does not hold
        winds = boundaries.velocities(time)
        for number in inlets:
            shares = slice(*np.searchsorted(meter.entries, [number, number + 1]))
            points = boundaries.mesh.points[meter.nodes[shares]].T
            values = np.column_stack([part(points) for part in winds[number].components])
            stated[shares] = (values * meter.areas[shares]).sum(axis=1)
    found = meter.outflows(velocity)
    meant, carried, size = meter.totals(np.column_stack([stated, found, abs(stated)])).T
    is_closed = np.array([entry.type in ("wall", "slip") for _, entry in entries], bool)
    holders = constraints.entry[meter.nodes]
    leaks = is_closed[meter.entries] & (holders >= 0)
    carried += boundaries.mesh.comm.allreduce(np.bincount(holders[leaks], found[leaks], len(entries)).astype(float))
    for number in inlets:
        if abs(carried[number] - meant[number]) > RIM_LOSS * size[number] > 0:
            share = (meant[number] - carried[number]) / size[number]
            change = f"{abs(share):.0%} {'more' if share > 0 else 'less'}"
            yield (
                f"the inlet flow.boundary.{entries[number][0]} lets in {change} "
                "than its velocity means, because of its rim; give its flow_rate, which is met exactly"
            )


def on_outlets(constraints: Constraints, velocity: Floats, viscosity: float) -> Iterator[str]:
    """An outlet brakes what enters through it."""
    boundaries, meter = constraints.boundaries, constraints.meter
    outflows = meter.outflows(velocity)
    sizes = np.linalg.norm(meter.areas, axis=1)
    net, entering, areas = meter.totals(np.column_stack([outflows, np.maximum(-outflows, 0), sizes])).T
    extent = np.linalg.norm(np.subtract(*boundaries.mesh.bounds()))
    for (name, entry), rate, area in zip(boundaries.entries.items(), net, areas, strict=True):
        if entry.type == "outlet" and -rate > max(DRAWN_IN * entering.sum(), NO_FLOW * viscosity * area / extent):
            yield (
                f"a net {-rate:.4g} enters through the outlet flow.boundary.{name}, which brakes what comes in; "
                'use type = "pressure" where the fluid is to enter freely'
            )
