"""The tests have teeth: each of these faults, put into a copy of the library, fails one."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent

# The file, the sound code, the broken code, and the test that has to notice.
MUTATIONS = {
    "Hastings ratio": (
        "mcmc/_kernels/metropolis.py",
        "log_ratio += jnp.where",
        "log_ratio -= jnp.where",
        "mcmc/test_textbook.py::test_hastings_with_an_independent_proposal",
    ),
    "Jacobian": (
        "mcmc/_target.py",
        "as_float(value) + log_jacobian",
        "as_float(value)",
        "mcmc/test_default_sampler.py::test_constraints_and_hard_walls_together",
    ),
    "score term": (
        "_core/jaxpr/primitives.py",
        "lambda tangent, _: tangent",
        "lambda tangent, _: 0.9 * tangent",
        "plain/test_gradients.py::test_gradients_are_right_and_raise_no_warning",
    ),
}


@pytest.mark.platform
@pytest.mark.parametrize("name", MUTATIONS)
def test_a_fault_fails_a_test(name, tmp_path):
    file, sound, broken, test = MUTATIONS[name]
    for folder in ("jaxmc", "tests"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    for setting in ("conftest.py", "pyproject.toml"):
        shutil.copy(ROOT / setting, tmp_path)
    source = tmp_path / "jaxmc" / file
    assert source.read_text().count(sound) == 1
    source.write_text(source.read_text().replace(sound, broken))
    command = [sys.executable, "-m", "pytest", "-m", "", "-x", "--tb=line", f"tests/{test}"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert done.returncode == 1 and "1 failed" in done.stdout, done.stdout
    assert re.search(r" misses |MonteCarlo(Warning|Error)", done.stdout), done.stdout
