import arviz
import jax
import numpy as np
import pytest
from scipy import signal

from jaxmc import diagnostics
from jaxmc._core.arrays import host_mode
from jaxmc.diagnostics._chains import summarize
from tests.helpers import compilations

REFERENCES = {
    diagnostics.rhat: arviz.rhat,
    diagnostics.ess_bulk: lambda x: arviz.ess(x, method="bulk"),
    diagnostics.ess_tail: lambda x: min(
        arviz.ess(x, method="quantile", prob=prob) for prob in (0.05, 0.95)
    ),
    diagnostics.mcse: lambda x: arviz.mcse(x, method="mean"),
}


def autoregressive(rho, seed):
    return signal.lfilter([1], [1, -rho], np.random.default_rng(seed).normal(size=(4, 501)))


def cases():
    slow = autoregressive(0.9, 1)
    varied = [
        autoregressive(0.0, 0),
        slow,
        autoregressive(-0.6, 2),
        slow + 3 * np.arange(4)[:, None],
        slow * np.array([1, 1, 1, 4])[:, None],
        np.tan(slow),
        np.round(slow),
        np.repeat(slow[:, :167], 3, axis=1),
        slow > 1,
    ]
    faulty = [np.ones_like(slow), np.where(slow == slow.max(), np.nan, slow)]
    return np.stack(varied + faulty, axis=-1).astype(np.float32)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("statistic", REFERENCES, ids=lambda fn: fn.__name__)
def test_agrees_with_arviz_and_is_nan_for_stuck_or_broken_draws(statistic):
    x = cases()
    found = np.asarray(statistic(x))
    expected = [float(REFERENCES[statistic](x[..., i].astype(float))) for i in range(9)]
    np.testing.assert_allclose(found[:9], expected, rtol=2e-3)
    assert np.isnan(found[9:]).all()
    alone = [statistic(x[..., i]) for i in range(x.shape[-1])]  # some then need only a few lags
    np.testing.assert_allclose(alone, found, rtol=1e-3)
    batched = jax.jit(jax.vmap(statistic))(np.stack([x, x[..., ::-1]]))
    np.testing.assert_allclose(batched, [found, found[::-1]], rtol=1e-3)


@pytest.mark.parametrize("draws", [1, 3, 500, 501])
def test_a_summary_in_blocks_equals_its_parts_and_compiles_nothing(draws):
    x = np.tile(cases()[:, :draws], 25) + np.arange(275, dtype=np.float32)
    with compilations() as programs:
        with host_mode():
            table = summarize(x)
        expected = {fn.__name__: fn(x) for fn in REFERENCES}
    assert not programs
    x = x.astype(float)
    expected |= {"mean": x.mean((0, 1)), "sd": x.std((0, 1))}
    expected |= dict(zip(["q5", "q95"], np.quantile(x, [0.05, 0.95], (0, 1)), strict=True))
    for name, column in expected.items():
        np.testing.assert_allclose(table[name], column, rtol=1e-5, atol=1e-5, err_msg=name)


def test_too_few_draws_give_nan():
    assert np.isnan(diagnostics.rhat({"x": np.arange(6.0).reshape(2, 3)})["x"])


def test_nested_rhat_of_one_draw_chains():
    x = np.random.default_rng(0).normal(size=(512, 1, 400))
    squares = np.asarray(diagnostics.nested_rhat(x, 4)) ** 2
    assert abs(squares.mean() - (1 + 1 / 128)) < 4 * squares.std() / 20 < 2e-3
    x[:128] += 1
    assert np.asarray(diagnostics.nested_rhat(x, 4)).min() > 1.04


def test_bfmi_matches_its_formula():
    energy = autoregressive(0.9, 0)
    expected = np.mean(np.diff(energy) ** 2, axis=1) / np.var(energy, axis=1, ddof=1)
    np.testing.assert_allclose(diagnostics.bfmi(energy), expected, rtol=1e-4)


def test_misuse_is_named():
    with pytest.raises(ValueError, match=r"\[chain, draw"):
        diagnostics.rhat(np.zeros(10))
    with pytest.raises(ValueError, match="do not divide"):
        diagnostics.nested_rhat(np.zeros((10, 2)), 4)
