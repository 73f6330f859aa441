import pytest
from mpi4py import MPI
from support import command, quiet_case, report_of

import parsolve
from parsolve.studies.tables import Claim, Entry, Table, agreement, counts, paper

# Of the thesis's quick tables: the published figure, and ours. A claim is 1 where it holds.
KNOWN_MISMATCHES = {
    ("Table 4.2", "bidiagonal", "gain"): (3.6, 7.1),
    ("Table 4.2", "Gauss-Seidel", "gain"): (6.1, 33),
    ("Table 4.3", "bidiagonal", "gain"): (2.8, 4.3),
    ("Table 4.3", "Gauss-Seidel", "gain"): (3.4, 6.6),
    ("Figure 4.35", "500", "mean gain"): (2.75, 5.2),
    ("Table 5.2", "streamline Gauss-Seidel", "gain"): (1.7, 4.4),
    ("Table 5.2", "multiplicative, streamline first", "gain"): (3.2, 5.0),
    ("Table 5.2", "restricted additive", "gain"): (2.4, 3.7),
    ("Section 5.3", "no composition is worse than its parts", "plate"): (1, 0),
    ("Section 5.3", "no composition is worse than its parts", "aerofoil"): (1, 0),
}
# Rounding moves the counts of GMRES(10) by up to this share, and decides two claims. On the swirl, a change in the last
# digit of the right-hand side gives Gauss-Seidel anything from 1,620 to 2,120 iterations.
WANDER = 0.2
TIED = {("Figure 4.35", "500", "0.2 and 0.4 do best"), ("Section 5.3", "every method beats Jacobi", "aerofoil")}


@pytest.mark.parametrize(("name", "quick", "compared"), [("multigrid", False, 114), ("redblack", True, 16)])
def test_every_figure_agrees(name, quick, compared):
    assert agreement(paper(name).tables(MPI.COMM_WORLD, quick=quick)) == (compared, compared)


def named_entries(tables):
    """Each with the name of its table, its row and its column."""
    for table in tables:
        for row in table.rows:
            label = " ".join(cell for cell in row[:2] if isinstance(cell, str) and not cell.isdigit()).strip()
            for column, entry in zip(table.columns, row, strict=True):
                if isinstance(entry, Entry):
                    yield (table.title.partition(":")[0], label or row[0], column), entry


def test_the_thesis_tables_agree_but_for_the_known_mismatches():
    tables = list(paper("linelets").tables(MPI.COMM_WORLD, quick=True))
    differing = {name for name, entry in named_entries(tables) if entry.agrees is False}
    assert differing <= {*KNOWN_MISMATCHES, *TIED}
    entries = dict(named_entries(tables))
    for name, figures in KNOWN_MISMATCHES.items():
        share = WANDER if name[0] in ("Figure 4.35", "Table 4.2") else 0.1
        assert (entries[name].published, entries[name].computed) == pytest.approx(figures, rel=share), name
    for table in tables:
        compared = agreement([table])[1]
        assert table.entries()
        assert compared or table.title.startswith(("Section 6.2", "Figures 6")), table.title  # counts only in plots
    swirl = next(table for table in tables if "BiCGSTAB" in table.title)
    jacobi, bidiagonal, sweep = (row[3].computed for row in swirl.rows)
    assert sweep < bidiagonal and jacobi > 3 * sweep and jacobi > 2.5 * bidiagonal


@pytest.mark.parametrize(
    ("problem", "probes", "stabilised", "galerkin"),
    [
        (1, (-0.5, 0.5), (-1, 1), (-1.7160, 1.7160)),
        (2, (1, 1), (0, 1.01773), (0, 1.0222)),
        (3, (0.80131, 1), (-0.00416, 1.04699), (-0.0059, 2.2352)),
        (4, (0.25034, 0.25420), (0, 1), (0, 1.0316)),
    ],
)
def test_the_reference_problems(problem, probes, stabilised, galerkin):
    for method, extremes in (("galerkin", galerkin), ("supg", stabilised)):
        case = quiet_case(f"elman-{problem}", "mesh.box.cells=[32,32]", f"transport.method={method}")
        report = parsolve.solve(case).report["transport"]
        assert (report["min"], report["max"]) == pytest.approx(extremes, abs=1e-4)
    assert report["probes"] == pytest.approx(probes, abs=1e-4)


def test_a_graded_box_resolves_the_outflow_layer():
    uniform, graded = (
        parsolve.solve(quiet_case("elman-1", "transport.method=galerkin", f"mesh.box.grading=[1, {grading}]")).report
        for grading in (1, 0.005)
    )
    assert graded["transport"]["error"]["max"] < 0.01 < 0.3 < uniform["transport"]["error"]["max"]


def test_entries_show_their_verdict():
    entries = Entry(4, 3, 1), Entry(5, 3, 1), Entry(None, 3), Entry(3.3, 3.2, 0.01, 3.3), Entry(7), Claim(False)
    shown = ["3 / 4 ok", "3 / 5 DIFFERS", "3 / NC DIFFERS", "3.2 (3.3) / 3.3 ok", "7", "DIFFERS"]
    assert list(map(str, entries)) == shown


def test_agreement_is_counted_by_what_an_entry_is_compared_with():
    published = [Entry(4, 3, 1), Entry(5, 3, 1), Claim(True)]
    others = [Entry(3.3, 3.2, 0.01, 3.3), Entry(2, None, 0, 2), Entry(1, None, 0, 2), Entry(7)]
    tables = [Table("", [""] * 7, [published + others], "")]
    assert counts(tables) == ["2 of 3", "1 of 1", "1 of 2"] and agreement(tables) == (4, 6)


def test_the_command_reports_and_draws_on_several_ranks(tmp_path):
    report = report_of(
        "reproduce", "redblack", "--quick", "--output", "plots", "-pc_type", "none", ranks=2, cwd=tmp_path
    )
    section = report["papers"]["redblack"]
    assert section["agree"] == section["compared"] == 16
    assert sum(section[basis]["agree"] for basis in ("published", "substitute", "unpublished")) == 16
    entry = section["tables"][0]["rows"][0][1]
    assert (entry["published"], entry["computed"], entry["agrees"]) == (30, 30, True)
    assert (tmp_path / section["plots"][0]).read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("words", "message"), [(["multigird"], "did you mean 'multigrid'"), (["--output", "f"], "folder")]
)
def test_bad_input_is_refused(tmp_path, words, message):
    (tmp_path / "f").touch()
    done = command("reproduce", *words, cwd=tmp_path)
    assert done.returncode == 2 and message in done.stderr
