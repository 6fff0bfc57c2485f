"""The Python blocks of each page run, in order."""

import re
from pathlib import Path

import jax
import pytest

from docs import write_reference
from docs.run_page import blocks, run
from jaxmc import Status
from tests.helpers import assert_estimates

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_CODE = list(filter(blocks, PAGES))


@pytest.mark.slow
@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run(page)
    if page.name == "tutorial.md":
        assert_estimates(names["estimate"], 0.06115167, max_stderr=1e-3)
        assert_estimates(names["slope"], -0.120908, max_stderr=2e-3)
        assert_estimates(jax.tree.map(lambda x: x[-1], names["fitted"]), 2.07503e-10, 2e-12)
        assert names["plain"].status[-1] == Status.NO_HITS
        assert len(list(tmp_path.glob("*.png"))) == page.read_text().count("![")


def test_every_page_and_example_is_listed():
    readme, index = (ROOT / "README.md").read_text(), (ROOT / "docs" / "examples.md").read_text()
    assert [x.name for x in PAGES[1:] if f"({x.relative_to(ROOT)})" not in readme] == []
    assert [x.name for x in (ROOT / "examples").glob("*.py") if f"/{x.name})" not in index] == []


def test_no_page_installs_by_the_packages_name():
    """It is not on PyPI, where that name would fetch nothing, or a stranger's package."""
    by_name = re.compile(r"pip install '?jaxmc(?!\S* @)")
    assert [page.name for page in PAGES if by_name.search(page.read_text())] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(
        r"\]\((?!https?:)([^)#\s]+)", re.sub(r"(?s)```.*?```", "", page.read_text())
    )
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_public_names_and_signatures_are_those_of_the_reference():
    """If a change is meant, and breaks no caller, run `python docs/write_reference.py`."""
    assert write_reference.reference() == write_reference.PAGE.read_text()


def test_every_status_is_explained():
    page = (ROOT / "docs" / "diagnostics.md").read_text()
    assert [status.name for status in Status if f"`{status.name}`" not in page] == []
