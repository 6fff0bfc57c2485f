import pytest

from calibration.harness import measure
from calibration.mcmc import BROKEN, SOUND

ROWS = {row.problem: row for row in SOUND + BROKEN}


@pytest.mark.heavy
@pytest.mark.parametrize("name", ["1024 one-draw chains", "steps far too small"])
def test_calibration(name):
    assert measure(ROWS[name], seeds=200).passed
