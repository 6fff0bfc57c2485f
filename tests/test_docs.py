"""The Python blocks of each page run, in order."""

import re
from pathlib import Path

import pytest

from docs import write_reference
from jaxmc import Status

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page)), page.name, "exec"), {"__name__": "__main__"})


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
