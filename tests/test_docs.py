"""The manual: its links lead somewhere, and its short examples run and print what it shows."""

import contextlib
import io
import os
import re
import shlex
import shutil
import subprocess
from urllib.parse import unquote

import pytest
from pages import BLOCK, is_printed
from support import ROOT, TIMEOUT

from parsolve.cli import main
from parsolve.linear.options import overridden

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
LINK = re.compile(r"\]\(([^)#\s]*)(?:#([^)\s]*))?\)")
EXAMPLES = [
    "guide/bounded.md",
    "guide/choosing.md",
    "guide/ducts.md",
    "guide/exchanger.md",
    "guide/library.md",
    "guide/time.md",
    "reference/cases.md",
]


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_to_a_file_and_a_heading():
    broken = []
    for page in PAGES:
        for name, anchor in LINK.findall(prose(page)):
            target = page.parent / name if name else page
            if "://" not in name and (not target.exists() or (anchor and unquote(anchor) not in anchors(target))):
                broken.append(f"{page.relative_to(ROOT)}: {name}#{anchor}")
    assert not broken, "\n".join(broken)


def test_the_index_lists_every_page():
    index = ROOT / "docs" / "README.md"
    listed = {index.parent / name for name, _ in LINK.findall(prose(index))}
    assert set(PAGES[1:]) - listed == {index}


def run_gmsh(words):
    if not shutil.which("gmsh"):
        pytest.skip("Gmsh is not installed")
    subprocess.run(words, check=True, env=dict(os.environ), timeout=TIMEOUT)  # without what MPI has added to it


def run_command(line):
    """In this process and on one rank, since starting MPI would take longer than the example."""
    words = shlex.split(line, comments=True)
    if words[0] == "gmsh":
        run_gmsh(words)
        return
    words = words[words.index("parsolve") + 1 :]
    petsc = [place for place, word in enumerate(words) if re.match(r"-[a-z]", word)]
    options = {words[place][1:]: words[place + 1] for place in petsc}
    with overridden(options):
        assert main([word for place, word in enumerate(words) if not {place, place - 1} & set(petsc)]) == 0, line


@pytest.mark.parametrize("page", EXAMPLES)
def test_the_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variables, printed = {}, None
    for name, language, text in BLOCK.findall((ROOT / "docs" / page).read_text(encoding="utf-8")):
        if name:
            (tmp_path / name).write_text(text)
        elif language == "text":
            for line in text.splitlines():
                assert is_printed(line, printed.getvalue()), f"{line}\nis not in\n{printed.getvalue()}"
        elif language in ("sh", "python"):
            with contextlib.redirect_stdout(printed := io.StringIO()), contextlib.redirect_stderr(printed):
                if language == "python":
                    exec(text, variables)
                else:
                    for line in text.splitlines():
                        run_command(line)
    assert printed is not None
