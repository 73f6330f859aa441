"""The overlap and the direct solvers, against dense algebra."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sparse
from mpi4py import MPI
from support import convection_diffusion, on_ranks, petsc_matrix

from parsolve.core.arrays import unknowns_of
from parsolve.core.baij import as_blocks
from parsolve.pc.parts.direct import Dense, Mumps, Replicated, Sparse, dense_matrix, direct_solver
from parsolve.pc.parts.overlap import Overlap, Restriction


def random_blocks(nodes, width, seed):
    """A regular matrix whose pattern is not symmetric."""
    rng = np.random.default_rng(seed)
    pattern = np.kron((rng.random((nodes, nodes)) < 0.12) | np.eye(nodes, dtype=bool), np.ones((width, width)))
    return pattern * rng.uniform(0.1, 1, pattern.shape) + 8 * width * np.eye(nodes * width)


def expanded(graph, blocks, columns):
    return sparse.bsr_matrix(
        (blocks.transpose(0, 2, 1), *graph[::-1]), np.array([graph.size, columns]) * blocks.shape[1]
    )


def check_overlap():
    comm = MPI.COMM_WORLD
    for nodes, width in ((30, 1), (25, 3), (2, 2)):
        M = random_blocks(nodes, width, nodes)
        A, B = (petsc_matrix(matrix, block_size=width) for matrix in (M, M * M))
        with as_blocks(A) as rows, as_blocks(B) as renewed:
            overlap = Overlap(comm, rows)
            local = np.append(np.arange(*A.getOwnershipRange()), unknowns_of(overlap.ghosts, width))
            near = local[: overlap.size * width]
            values = np.concatenate([renewed.values, overlap.others(renewed)])
            for outer, columns in ((False, near), (True, local)):
                graph, source = overlap.merged(rows, outer=outer)
                assert (np.diff(graph.rows() * nodes + graph.indices) > 0).all()
                if len(near):
                    found = expanded(graph, values[source], len(columns) // width).toarray()
                    assert (found == (M * M)[np.ix_(near, columns)]).all()
            outside = overlap.fetch(rows)[overlap.outer.source].sum()
            assert outside == pytest.approx(M[np.ix_(near, local[len(near) :])].sum())
            assert (overlap.of_ghosts(np.arange(*overlap.starts[comm.rank :][:2])) == rows.ghosts).all()

        own, restriction, inverse = overlap.owned * width, Restriction(overlap, width), np.zeros(M.shape)
        block = Dense(M[np.ix_(near, near)])
        inverse[np.ix_(near[:own], near)] = np.linalg.inv(M[np.ix_(near, near)])[:own]
        inverse, r, z = comm.allreduce(inverse), np.cos(np.arange(len(M))), np.empty(own)
        for transpose in (False, True):
            restriction.apply(block.solve, r[near[:own]], z, transpose)
            assert z == pytest.approx(((inverse.T if transpose else inverse) @ r)[near[:own]])
        restriction.destroy()


def hard_matrices():
    """Each with its block width and whether it is singular."""
    flow = convection_diffusion(12).toarray()
    neumann = flow - np.diag(flow.sum(axis=1))
    gradient = np.kron(np.eye(48), [1, -2, 0.5]).T
    saddle = np.block([[np.zeros((48, 48)), gradient.T], [gradient, flow]])
    gradient = gradient - np.roll(gradient, 1, axis=1)
    enclosed = np.block([[np.zeros((48, 48)), gradient.T], [gradient, flow]])
    return [
        (random_blocks(50, 3, 0), 3, False),
        (random_blocks(1, 2, 0), 2, False),
        (saddle, 1, False),
        (saddle, 4, False),
        (neumann, 1, True),
        (scipy.linalg.block_diag(neumann, np.ones((2, 2)), [[0.0]]), 1, True),
        (enclosed, 1, True),
    ]


def check_direct_solvers():
    comm, rng = MPI.COMM_WORLD, np.random.default_rng(0)
    builders = [
        lambda rows: direct_solver(comm, rows),
        lambda rows: Replicated(comm, rows, Sparse),
        lambda rows: Replicated(comm, rows, lambda whole: Dense(dense_matrix(whole))),
        lambda rows: Mumps(comm, rows),
    ]
    for case, (M, width, singular) in enumerate(hard_matrices()):
        left = 10.0 ** rng.uniform(-30, -20, len(M))  # equations and unknowns in awkward units
        right = np.where(np.arange(len(M)) % width == 1, 1e-7, 1.0)
        A = petsc_matrix(left[:, None] * M * right, block_size=width)
        mine, exact = slice(*A.getOwnershipRange()), rng.standard_normal(len(M))
        for number, build in enumerate(builders):
            with as_blocks(A) as rows:
                solver = build(rows)
            assert number != 1 or solver.whole.singular == singular, case
            for transpose, (matrix, before, after) in enumerate([(M, left, right), (M.T, right, left)]):
                z = np.empty(A.getLocalSize()[0])
                solver.solve((before * (matrix @ exact))[mine], z, bool(transpose))
                x = after * np.concatenate(comm.allgather(z))
                assert matrix @ x == pytest.approx(matrix @ exact, abs=1e-6), (case, number, transpose)
                assert singular or x == pytest.approx(exact, abs=1e-6)
            solver.solve(left[mine], z)  # outside the range of the singular ones
            assert abs(right[mine] * z).max(initial=0) < 1e7, (case, number)
            solver.destroy()


def check_parts():
    check_overlap()
    check_direct_solvers()


@pytest.mark.parametrize("ranks", [1, 3])
def test_overlap_and_direct_solvers(ranks):
    on_ranks(ranks, check_parts)
