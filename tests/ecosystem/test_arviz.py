import dataclasses
import sys

import jax
import numpy as np
import pytest
from scipy import stats

from jaxmc import mcmc

# ArviZ 0.x announces its successor when it is imported.
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def chains(draws, info):
    return mcmc.Chains(draws, info, None, np.int32(0), {})


def test_draws_keep_their_names_and_axes():
    noise = np.random.default_rng(0).normal(size=(32, 20, 7))
    draws = {"a": noise[..., 0], "b": {"c": noise[..., 1:].reshape(32, 20, 2, 3)}}
    data = chains(draws, {}).to_arviz()
    assert data.posterior["b.c"].dims == ("chain", "draw", "b.c_dim_0", "b.c_dim_1")
    np.testing.assert_array_equal(data.posterior["a"], draws["a"])
    assert not hasattr(data, "sample_stats")


def test_a_divergence_in_any_block_is_marked():
    diverged = np.eye(4, dtype=bool)
    info = {"a.diverged": diverged, "b.diverged": diverged[::-1], "a.num_steps": diverged + 1}
    found = chains(np.zeros((4, 4)), info).to_arviz().sample_stats
    assert set(found.data_vars) == {"a.diverging", "b.diverging", "a.n_steps", "diverging"}
    np.testing.assert_array_equal(found["diverging"], diverged | diverged[::-1])


def test_pointwise_likelihoods_give_the_exact_leave_one_out_score():
    import arviz

    rng, y = np.random.default_rng(0), np.array([0.3, -1.0, 0.8, 1.5, 0.1, -0.4])
    run = chains(rng.normal(y.mean(), len(y) ** -0.5, (4, 5000)), {})
    data = run.to_arviz(log_likelihood=lambda mean: jax.scipy.stats.norm.logpdf(y, mean))
    others = (y.sum() - y) / (len(y) - 1)
    exact = stats.norm.logpdf(y, others, (1 + 1 / (len(y) - 1)) ** 0.5).sum()
    loo = arviz.loo(data)
    assert abs((loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) - exact) < 0.06
    with pytest.raises(ValueError, match="for each observation"):
        run.to_arviz(log_likelihood=lambda mean: mean)


def test_missing_arviz_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match=r"jaxmc\[arviz\]"):
        chains(np.zeros((4, 4)), {}).to_arviz()


@pytest.mark.slow
def test_arviz_summarises_and_plots_a_run():
    import arviz
    import jax
    import matplotlib

    matplotlib.use("agg")
    run = mcmc.sample(
        jax.random.key(0), lambda x: -x @ x / 2, np.zeros(2), kernel=mcmc.NUTS(), num_chains=4
    )
    data = run.to_arviz()
    names = {"lp", "energy", "diverging", "acceptance_rate", "step_size", "n_steps"}
    assert names <= set(data.sample_stats.data_vars)
    np.testing.assert_allclose(arviz.ess(data)["x"], run.summary().ess_bulk, rtol=0.02)
    for plot in (arviz.plot_trace, arviz.plot_pair, arviz.plot_energy):
        assert plot(data) is not None
    matplotlib.pyplot.close("all")


def test_a_batch_of_runs_is_refused():
    batch = dataclasses.replace(chains(np.zeros((3, 4, 5)), {}), status=np.zeros(3, int))
    with pytest.raises(ValueError, match="many runs"):
        batch.to_arviz()
