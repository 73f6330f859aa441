"""What the boundaries hold of the velocity, and where the pressure has no level."""

import numpy as np

from parsolve.core.arrays import Floats, Ints, Mask, format_point
from parsolve.core.errors import InputError
from parsolve.core.halo import Halo
from parsolve.core.parallel import agreed
from parsolve.fem.quadrature import gauss_rule
from parsolve.fem.samples import facet_samples, nodal_normals
from parsolve.flow.boundaries import NO_EXIT, OPEN, FlowBoundaries
from parsolve.flow.incompressible.inlets import MeteredInlets
from parsolve.flow.incompressible.throughput import Throughput
from parsolve.flow.rates import Meter
from parsolve.mesh.sets import by_label

CORNER = 0.1  # slip facets meet at a corner if the spread of their normals is above this: about 35 degrees
IMBALANCE = 0.02  # of the flow through an enclosure's boundary, which the mesh's error may account for
WALL_LEAK = 1e-3  # and of the flow along its moving walls
RATE_IMBALANCE = 1e-6  # and of the given flow rates, which the mesh meets exactly and a case may have rounded


class Constraints:
    """A wall, an inlet and an entering far field hold the velocity, and a slip boundary holds its normal part.
    An axis holds its radial part, and a solid all of it.

    Every method is collective.
    """

    def __init__(self, boundaries: FlowBoundaries, halo: Halo) -> None:
        self.boundaries, self.mesh, self.halo = boundaries, boundaries.mesh, halo
        mesh, d = self.mesh, self.mesh.dimension
        self.holder = np.maximum(boundaries.holder, boundaries.inner)
        self.held = boundaries.of_type("wall", "inlet") | (boundaries.inner >= 0) | (boundaries.crossing() < 0)
        self.slip = boundaries.of_type("slip")
        self.open = boundaries.of_type(*OPEN) & ~self.held
        self.entry = self._entries()  # whose velocity each owned node takes, or -1
        self.meter = Meter(boundaries)
        self.inlets = MeteredInlets(self.meter, self.entry) if boundaries.metered else None
        sliding, tangents = self._tangents()
        kind = np.where((self.entry < 0) & ~boundaries.solid[: mesh.owned], -1, 0).astype(np.int32)
        kind[sliding] = 1
        whole = np.zeros((mesh.owned, d, d))
        whole[sliding] = tangents
        self.axis = np.flatnonzero((mesh.points[: mesh.owned, 1] == 0) & mesh.axisymmetric)
        whole[self.axis] = 0  # a slip boundary that meets the axis stops the flow there
        whole[self.axis, 0, 0] = kind[self.axis] < 0
        kind[self.axis] = 1
        self.nodes = np.flatnonzero(kind >= 0)  # the owned nodes that are not free
        local = np.flatnonzero(halo.extend(kind) >= 0)
        self.slots = np.full(len(mesh.points), -1, np.int32)
        self.slots[local] = np.arange(len(local))
        self.projectors = np.ascontiguousarray(halo.extend(whole)[local])  # on the free directions, by slot
        self.enclosed = self._enclosed_pieces()
        self.throughput = Throughput(boundaries, self.project)

    def _entries(self) -> Ints:
        """The later entry holds a node. But an inlet by flow rate yields to any other, and the interface to none."""
        mesh, boundaries, count = self.mesh, self.boundaries, max(len(self.boundaries.entries), 1)
        tier = np.where(boundaries.interface, 2, ~np.isin(self.holder, boundaries.metered))
        standing = np.full(len(mesh.points), -1)
        for facets, nodes in mesh.facet_nodes(self.held):
            np.maximum.at(standing, nodes, (tier[facets] * count + self.holder[facets])[:, None])
        return np.where(standing < 0, -1, standing % count)[: mesh.owned].astype(np.int32)

    def _tangents(self) -> tuple[Floats, Floats]:
        """The owned slip nodes, and the projector on the directions in which each may move.

        That is normal to the sum of the area vectors, so that no fluid crosses a curved boundary.
        """
        mesh, d = self.mesh, self.mesh.dimension
        touched, spreads = [np.empty(0, np.int32)], [np.empty((0, d, d))]
        for samples in facet_samples(mesh, self.slip):
            normals = samples.normals.mean(axis=2).T
            touched.append(samples.cells[:, samples.face].ravel())
            spreads.append(np.repeat(normals[:, :, None] * normals[:, None], len(samples.face), axis=0))
        nodes, place = np.unique(np.concatenate(touched), return_inverse=True)
        spread = np.zeros((len(nodes), d, d))
        np.add.at(spread, place, np.concatenate(spreads))
        chosen = np.isin(nodes, np.flatnonzero(self.entry < 0))
        nodes, (sizes, axes) = nodes[chosen], np.linalg.eigh(spread[chosen])
        free = axes * (sizes < CORNER * sizes[:, -1:])[:, None]
        normal = nodal_normals(mesh, self.slip)[nodes]
        normal /= np.maximum(np.linalg.norm(normal, axis=1, keepdims=True), 1e-300)
        free -= normal[:, :, None] * np.einsum("na,nak->nk", normal, free)[:, None]
        sizes, axes = np.linalg.eigh(free @ free.transpose(0, 2, 1))
        axes *= (sizes > 0.5)[:, None]  # at a sharp edge that sum points along the surface, and takes a direction
        return nodes, axes @ axes.transpose(0, 2, 1)

    def _enclosed_pieces(self) -> list[Mask]:
        """For each connected piece of the mesh with no open boundary, its local nodes."""
        mesh = self.mesh
        opened = [mesh.piece[nodes[:, 0]] for _, nodes in mesh.facet_nodes(self.open)]
        found = (np.unique(np.concatenate([mesh.piece[:0], *some])) for some in ([mesh.piece[mesh.piece >= 0]], opened))
        pieces, opened_anywhere = (np.concatenate(mesh.comm.allgather(numbers)) for numbers in found)
        return [mesh.piece == number for number in np.setdiff1d(pieces, opened_anywhere)]

    def project(self, vectors: Floats) -> None:
        """Keep of each owned node's vector only what is free."""
        vectors[self.nodes] = np.einsum("nab,nb->na", self.projectors[: len(self.nodes)], vectors[self.nodes])

    def impose(self, velocity: Floats, time: float) -> None:
        """Make the owned nodes' velocities meet the boundaries' at that time."""
        self.project(velocity)
        with agreed(self.mesh.comm):
            places = by_label(self.entry[self.nodes], len(self.boundaries.entries))
            for number, wind in self.boundaries.velocities(time).items():
                nodes = self.nodes[places[number]]
                velocity[nodes] = np.column_stack([part(self.mesh.points[nodes].T) for part in wind.components])
        velocity[self.axis, 1] = 0
        if self.inlets:
            self.inlets.impose(velocity, time)
        self.throughput.impose(velocity, time)
        self._require_balance(velocity, time)

    def mean_inflow(self, time: float = 0.0) -> Floats:
        """The mean velocity of what enters, if there is a way out."""
        mean, _ = self.boundaries.mean_velocity(self.held & self.boundaries.of_type("inlet", "farfield"), time)
        return mean * (not self.enclosed)

    def _require_balance(self, nodal: Floats, time: float) -> None:
        mesh, boundaries = self.mesh, self.boundaries
        outer, walls = self.held & mesh.own_facets() & (boundaries.holder >= 0), boundaries.of_type("wall")
        outer &= ~np.isin(self.holder, boundaries.metered)
        for piece in self.enclosed:
            sums = np.zeros(2)  # the net inflow, and how much of it may be put down to the mesh
            if self.inlets:
                meter = self.meter
                flux = meter.outflows(nodal)[np.isin(meter.entries, boundaries.metered) & piece[meter.nodes]]
                sums += -flux.sum(), RATE_IMBALANCE * abs(flux).sum()
            with agreed(mesh.comm):
                for number, wind in boundaries.velocities(time).items():
                    for s in facet_samples(mesh, outer & (self.holder == number), lambda kind: gauss_rule(kind, 4)):
                        velocity = wind.at(s) * piece[s.cells[:, :1]]
                        flux = (velocity * s.areas).sum(axis=0)
                        sliding = np.linalg.norm(velocity, axis=0) * s.measure * walls[s.facets, None]
                        sums += -flux.sum(), IMBALANCE * abs(flux).sum() + WALL_LEAK * sliding.sum()
            net, allowed = mesh.comm.allreduce(sums)
            if abs(net) > allowed + 1e-300:
                points = [point for some in mesh.comm.allgather(mesh.points[piece][:1].tolist()) for point in some]
                whole = mesh.comm.allreduce(int((~piece & ~boundaries.solid).sum())) == 0
                where = "" if whole else f" of the unconnected piece of the mesh at {format_point(points[0])}"
                cause = f", and its boundaries let in a net {net:.3g}" + f" at t = {time:g}" * bool(time)
                advice = ", or make the flow rates add up to 0" * bool(self.inlets)
                raise InputError(boundaries.scope.origin + NO_EXIT.format(where=where + cause) + advice)
