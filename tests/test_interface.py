"""Every call of a release stays valid. `released_reference.md` is the reference of 7bf1b60."""

import ast
import re
import tomllib
from pathlib import Path

import pytest

import jaxmc
from docs import write_reference
from jaxmc._core import extras

ROOT = Path(__file__).parent.parent
# Defaults that changed, with a step in the changelog.
UPGRADED = {
    f"jaxmc.annealing.{x}": {"method", "num_steps"}
    for x in ("sample", "expectation", "log_normalizer")
}
# These now default to None, which is the released value but for a crowd or a kernel that is new.
RELAXED = {"num_warmup"}


def entries(reference):
    """From each dotted name, members included, to its parameters as text, or to None."""
    found = {}
    for line in reference.splitlines():
        if line.startswith("## "):
            module = line[3:]
        elif match := re.match(r"- `(\w+)(\(.*?\))?`:", line):
            found[owner := f"{module}.{match[1]}"] = match[2]
        elif line.startswith("  It has "):
            for name, parameters in re.findall(r"`(\w+)(\(.*?\))?`", line):
                found[f"{owner}.{name}"] = parameters or None
    return found


def parse(parameters):
    """The names that may be given by position, and the default of every name, or None."""
    found = ast.parse(f"def f{parameters}: ...").body[0].args
    names = [x.arg for x in found.args + found.kwonlyargs]
    defaults = [None] * (len(found.args) - len(found.defaults)) + found.defaults + found.kw_defaults
    defaults = [x and ast.unparse(x) for x in defaults]
    return names[: len(found.args)], dict(zip(names, defaults, strict=True))


RELEASED = entries((ROOT / "tests" / "released_reference.md").read_text())
CURRENT = entries(write_reference.reference())


def test_every_released_name_is_there():
    assert len(RELEASED) > 300 and sorted(RELEASED.keys() - CURRENT.keys()) == []


def test_every_released_call_binds_as_it_did():
    for name, parameters in RELEASED.items():
        if parameters:
            (order, defaults), (new_order, new) = parse(parameters), parse(CURRENT[name])
            assert new_order[: len(order)] == order and defaults.keys() <= new.keys(), name
            assert all(new[x] for x in new.keys() - defaults.keys()), name
            kept = defaults.keys() - RELAXED - UPGRADED.get(name, set())
            assert all(defaults[x] in (None, new[x]) for x in kept), name


def test_the_version_heads_the_changelog():
    newest = re.search(r"^## (\S+)", (ROOT / "CHANGELOG.md").read_text(), re.MULTILINE)[1]
    assert jaxmc.__version__ == newest


@pytest.mark.parametrize("extra", extras.REQUIREMENTS)
def test_a_missing_extra_names_what_to_install(extra):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    (requirement,) = project["optional-dependencies"][extra]
    with pytest.raises(ImportError, match=f"pip install '{requirement}'$"):
        extras.require("no_such_module", extra, "it")
