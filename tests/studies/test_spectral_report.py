import os

import pytest
from mpi4py import MPI

from parsolve.studies.papers import spectral


@pytest.fixture(scope="module")
def tables():
    """PARSOLVE_TEST_FULL=1 adds the rows on the largest meshes."""
    return list(spectral.tables(MPI.COMM_WORLD, quick=not os.environ.get("PARSOLVE_TEST_FULL")))


def test_every_table_agrees_with_the_report(tables):
    assert len(tables) == 9
    for table in tables:
        verdicts = [entry.agrees for entry in table.entries()]
        assert True in verdicts and False not in verdicts, table.title


def test_the_interface_preconditioners_rank_as_expected(tables):
    for *_, elements, _, _, neumann, robin, consistent, sweep in tables[2].rows:
        assert sweep.computed <= min(consistent.computed, 11) and consistent.computed <= robin.computed
        assert int(elements) < 64 or int(neumann.split("/")[1]) > robin.computed
