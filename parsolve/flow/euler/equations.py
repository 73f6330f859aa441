"""The discrete balance of mass, momentum and energy, and its Jacobian."""

import math

import numpy as np
from petsc4py import PETSc

from parsolve.core.arrays import Floats, Graph, as_ints
from parsolve.core.baij import create_block_matrix
from parsolve.core.halo import Halo
from parsolve.core.parallel import ownership
from parsolve.core.petsc import stored_rows
from parsolve.flow.euler import _edges, gas
from parsolve.flow.euler.conditions import GasConditions
from parsolve.flow.euler.dual import Dual
from parsolve.mesh.mesh import Mesh


class NodeTable:
    """A row for each local node, whose ghosts' rows can be brought up to date in one exchange."""

    def __init__(self, mesh: Mesh, width: int) -> None:
        self.values = np.zeros((len(mesh.points), width))
        self.own, self.halo = self.values[: mesh.owned], None
        if mesh.comm.size > 1:
            ghosts = (mesh.ghosts[:, None] * width + np.arange(width)).ravel()
            self.halo = Halo(mesh.comm, ownership(mesh.comm, mesh.owned) * width, ghosts)

    def share(self) -> Floats:
        if self.halo:
            self.halo.copy(self.own.ravel(), self.values[len(self.own) :].ravel())
        return self.values

    def destroy(self) -> None:
        if self.halo:
            self.halo.destroy()


class GasEquations:
    """What flows out of each owned node's volume, times `scale`. Every method is collective.

    A state has a row for each local node.
    """

    def __init__(self, dual: Dual, conditions: GasConditions) -> None:
        self.dual, self.conditions, mesh = dual, conditions, dual.mesh
        self.owned, self.width, self.nodes = mesh.owned, mesh.dimension + 2, mesh.comm.allreduce(mesh.owned)
        self.edges = _edges.Edges(
            dual.ends, dual.areas, dual.points, dual.spans, dual.graph, dual.stencil(), conditions.has_curved_wall
        )
        self.nodal, self.slopes = NodeTable(mesh, self.width), NodeTable(mesh, mesh.dimension * self.width + 1)
        self.balance = np.zeros_like(self.nodal.values)
        self.scale = np.ones((self.owned, self.width))

    def set_scales(self, density: float, sound: float, speed: float) -> None:
        """Make each residual the relative change that it would cause at a Courant number of 1."""
        wave, self.edges.speed = sound + speed, sound
        units = density * wave * np.array([1, *[wave] * (self.width - 2), sound**2 / (gas.GAMMA - 1) + speed**2 / 2])
        self.scale = 1 / (self.dual.surfaces[:, None] * units)

    def mean(self, values: Floats) -> float:
        return self.dual.mesh.comm.allreduce(float(values.sum())) / self.nodes

    def norm(self, residual: Floats) -> float:
        """The root mean square over the nodes."""
        return math.sqrt(self.mean(residual**2))

    def extend(self, own: Floats) -> Floats:
        """The owned rows followed by the ghosts'."""
        self.nodal.own[:] = own
        return self.nodal.share().copy()

    def slopes_of(self, v: Floats, w: Floats) -> Floats:
        self.edges.slopes(v, w, self.slopes.values)
        return self.slopes.share()

    def residual(self, state: Floats, order: float = 1.0) -> Floats:
        w, self.edges.order = gas.unknowns(state), order
        self.balance.fill(0)
        self.edges.add_fluxes(state, w, self.slopes_of(w, w), self.balance)
        _edges.add_rows(self.conditions.target, self.conditions.fluxes(state), self.balance)
        return self.balance[: self.owned] * self.scale

    def destroy(self) -> None:
        self.nodal.destroy()
        self.slopes.destroy()


class Jacobian:
    """The context of a PETSc shell matrix: the exact derivative of the residual, plus a time term.

    It reaches two edges from each node, so it is kept as factors on the edges. Preconditioners get the BAIJ matrix of
    the first-order scheme, which reaches one.
    """

    def __init__(self, equations: GasEquations) -> None:
        self.equations, dual, conditions = equations, equations.dual, equations.conditions
        mesh, graph, width = dual.mesh, dual.graph, equations.width
        numbers = np.concatenate(
            [ownership(mesh.comm, mesh.owned)[mesh.comm.rank] + np.arange(mesh.owned), mesh.ghosts]
        )
        self.matrix = create_block_matrix(mesh.comm, Graph(graph.indptr, numbers[graph.indices]), width)
        # PETSc keeps the owned columns and the ghosts' apart, each in the order of the graph.
        is_own = graph.indices < mesh.owned
        place = as_ints(np.append(np.where(is_own, np.cumsum(is_own), np.cumsum(~is_own)) - 1, 0))
        self.places = np.column_stack([place[dual.entries(*ends)] for ends in (dual.ends.T, dual.ends.T[::-1])])
        # The blocks that belong to no edge: each node's time term, and then the boundary's patches.
        nodes = np.arange(mesh.owned, dtype=np.int32)
        self.rows, self.columns = np.append(nodes, conditions.target), np.append(nodes, conditions.source)
        self.block_places = place[dual.entries(self.rows, self.columns)]
        self.blocks = np.zeros((len(self.rows), width, width))

    def update(self, state: Floats, order: float, inertia: Floats) -> None:
        """`inertia` is each owned node's volume over its time step."""
        equations, edges, owned = self.equations, self.equations.edges, self.equations.owned
        self.w, edges.order = gas.unknowns(state), order
        edges.linearise(state, self.w, equations.slopes_of(self.w, self.w))
        _edges.storage_blocks(state, inertia, self.blocks)
        equations.conditions.linearise(state, edges.speed, self.blocks[owned:])

        stored = stored_rows(self.matrix)
        target = equations.scale, stored.values, stored.ghost_values
        stored.values[self.block_places[:owned]] = 0
        edges.assemble(self.places, self.block_places[:owned], *target)
        _edges.add_blocks(self.rows, self.columns, self.block_places, self.blocks, *target)
        self.matrix.assemble()

    def mult(self, shell: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        equations = self.equations
        equations.nodal.own[:] = x.array_r.reshape(-1, equations.width)
        v, balance = equations.nodal.share(), equations.balance
        balance.fill(0)
        equations.edges.add_product(v, equations.slopes_of(v, self.w), balance)
        _edges.add_block_products(self.rows, self.columns, self.blocks, v, balance)
        np.multiply(balance[: equations.owned], equations.scale, out=y.array_w.reshape(-1, equations.width))
