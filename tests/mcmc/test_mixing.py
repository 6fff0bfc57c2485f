"""For each rule of the verdict on mixing, draws that are misjudged without it."""

import numpy as np
import pytest

from jaxmc._core.arrays import host_mode, xp
from jaxmc.mcmc._mixing import Past, judge_draws
from jaxmc.mcmc._monitors.stalls import Stalls

RUNS = 100


def autoregressive(rng, draws, chains, rho=0.0, warmup=20, start=None):
    """Give the draws of a unit normal, the place midway through the warm-up, and its length."""
    path = [rng.normal(size=chains) if start is None else np.full(chains, start)]
    for noise in rng.normal(size=(warmup + draws, chains)):
        path.append(rho * path[-1] + (1 - rho**2) ** 0.5 * noise)
    return np.array(path[warmup + 1 :]), path[warmup // 2], warmup


def mapped(f, run):
    return f(run[0]), f(run[1]), run[2]


def shifted(rng, chains, shift, rho):
    """One draw of chains that were `shift` off, and have kept `rho` of where they were."""
    draws, midway, _ = autoregressive(rng, 1, chains, rho, warmup=0)
    return draws + rho * shift, midway + shift, 20


def student_walk(rng, chains=2048):
    path = [rng.standard_t(4, chains)]
    for step in 2.5 * rng.normal(size=(116, chains)):
        x, y = path[-1], path[-1] + step
        path.append(np.where(rng.random(chains) < ((4 + x * x) / (4 + y * y)) ** 2.5, y, x))
    return np.array(path[-16:]), path[0], 200


def off_a_saddle(rng):
    return rng.choice([-3, 3], 128) + rng.normal(size=(50, 128)), np.zeros(128), 0


SOUND = {
    "R-hat is noisy over few draws": lambda rng: autoregressive(rng, 16, 16, 0.2),
    "two chains may drift alike": lambda rng: mapped(
        lambda x: x > 2.3, autoregressive(rng, 200, 2)
    ),
    "a short chain may stay in a tail": student_walk,
    "a slow chain may stay at one side": lambda rng: autoregressive(rng, 120, 128, 0.95, 300),
    "draws may alternate": lambda rng: autoregressive(rng, 201, 1, -0.8),
    "a correlation may be chance": lambda rng: shifted(rng, 128, 0, 0),
    "a slight correlation is harmless": lambda rng: shifted(rng, 16384, 0, 0.06),
    "a slight shift is soon forgotten": lambda rng: shifted(rng, 16384, 0.08, 0),
}
BROKEN = {
    "a drift that R-hat misses": lambda rng: autoregressive(rng, 200, 64, 0.8, 0, start=7.0),
    "modes that were chosen with no warm-up": off_a_saddle,
    "modes that differ only in width": lambda rng: mapped(
        lambda x: x * np.repeat([1, 5], 4), autoregressive(rng, 200, 8)
    ),
    "a slight trace of a large shift": lambda rng: shifted(rng, 1024, 3, 0.07),
}


def share_flagged(make):
    def is_flagged(draws, midway, warmup):
        draws, midway = (xp.asarray(x[..., None, :], np.float32) for x in (draws, midway))
        found = judge_draws(draws, midway, Past(xp.int32(warmup)), len(draws))
        return (found.disagree | found.drifting | found.unchecked).any() or found.ess[0] < 100

    rng = np.random.default_rng(0)
    with host_mode():
        return np.mean([is_flagged(*make(rng)) for _ in range(RUNS)])


@pytest.mark.parametrize("name", SOUND)
def test_sound_draws_pass(name):
    assert share_flagged(SOUND[name]) <= 0.07


@pytest.mark.parametrize("name", BROKEN)
def test_broken_draws_are_flagged(name):
    assert share_flagged(BROKEN[name]) >= 0.85


@pytest.mark.parametrize(("spread", "stalls"), [(0.3, False), (1.6, True)])
def test_a_mild_stall_counts_only_in_a_heavy_tail(spread, stalls):
    rng = np.random.default_rng(0)
    z = rng.normal(size=200_000).clip(-3, 3)
    stays = rng.geometric(np.where(z > 1.5, 0.5, 0.9))
    draws = np.repeat(np.exp(spread * z), stays)[:, None, None]
    with host_mode():
        found = Stalls.none(1, np.float32).add(xp.asarray(draws, np.float32), len(draws))
        assert found.in_a_tail == stalls


def test_chance_rejections_far_out_are_no_stall():
    rng, flagged = np.random.default_rng(0), 0
    for _ in range(20):
        stays = np.repeat(np.arange(400), rng.geometric(0.9, 400))
        draws = np.exp(rng.normal(size=(400, 1000, 1)))[stays]
        with host_mode():
            found = Stalls.none(1000, np.float32).add(xp.asarray(draws, np.float32), len(draws))
            flagged += int(found.in_a_tail.sum())
    assert flagged <= 3  # of 20,000 coordinates
