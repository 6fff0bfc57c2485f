"""The command that checks a device."""

import pytest

from benchmarks.checklist.findings import Size
from benchmarks.checklist.parts import PARTS, methods
from tests.platform.methods import ESTIMATORS, METHODS
from tests.platform.processes import run


def test_every_method_is_in_one_part_and_has_a_judge():
    patterns = [part.arguments for part in PARTS.values() if part.module == "methods"]
    names = [name for pattern in patterns for name in methods.checks(Size("quick"), *pattern)]
    assert sorted(names) == sorted(METHODS) == sorted(ESTIMATORS | methods.JUDGES)


@pytest.mark.slow
def test_a_part_runs_and_passes():
    printed = run("-m", "benchmarks.checklist", "--quick", "precision")
    assert "| sharp regression | pass |" in printed and "2 pass, 0 FAIL" in printed
