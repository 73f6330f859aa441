import pytest
from mpi4py import MPI
from support import on_ranks

from parsolve.studies.papers import schwarz


def test_the_quick_tables_agree_with_the_paper():
    tables = list(schwarz.tables(MPI.COMM_WORLD, quick=True))
    entries = [entry for table in tables for entry in table.entries()]
    assert (len(tables), len(entries)) == (8, 84)
    assert all(entry.agrees for entry in entries)


def column(cells):
    """Of Table 3, with the system spread over all ranks."""
    with schwarz.system_of("layers", 0.1, 10, cells, MPI.COMM_WORLD) as system:
        methods = "additive", "multiplicative", "hybrid_tabulated"
        return [schwarz.iterations(system, method, side) for method in methods for side in (cells // 4, 2)]


@pytest.mark.parametrize(
    ("ranks", "cells", "published"), [(1, 64, [62, 19, 29, 6, 30, 11]), (3, 16, [34, 20, 15, 8, 17, 12])]
)
def test_the_finest_mesh_and_several_ranks_give_the_published_counts(ranks, cells, published):
    found = on_ranks(ranks, column, cells)
    if cells == 64:  # rounding leaves 0.88 to 1.13 times the tolerance after the 30th step
        assert found.pop(4) in (30, 31)
        published = published[:4] + published[5:]
    assert found == published
