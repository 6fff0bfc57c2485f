"""The result of `mcmc.sample`, and its summary."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc._core.arrays import host_mode
from jaxmc._core.checks import check_callable, describe
from jaxmc._core.random.keys import check_key
from jaxmc._core.results.estimate import Estimate
from jaxmc._core.results.status import Verdict, explain, problems, report
from jaxmc._core.statistics.quantiles import check_level
from jaxmc._core.strictness import lenient
from jaxmc._core.trees import PyTree, is_float, is_traced, named_leaves
from jaxmc.diagnostics._chains import summarize
from jaxmc.mcmc._bridge import stored_log_normalizer
from jaxmc.mcmc._kernels.hamiltonian import Tuning
from jaxmc.mcmc._loop.map_learning import map_of
from jaxmc.mcmc._quantile import stored_quantile
from jaxmc.mcmc._state import ChainState
from jaxmc.mcmc._stored import stored_expectation

_MAX_ROWS = 40


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Chains(Verdict):
    """Draws of Markov chains, with a verdict. It is a pytree.

    Attributes:
        draws: Leaves [chain, draw, ...], in the constrained space. Floats are NaN if invalid.
        info: The kernel's report on the step of each draw, by name, each [chain, draw, ...].
        state: What `mcmc.resume` continues from.
        status: An int32 of `Status` bits; 0 if all is well.
        details: The figures behind the verdict, by name.

    >>> from jaxmc import mcmc
    >>> chains = mcmc.sample(jax.random.key(0), lambda p: -p["x"] ** 2 / 2, {"x": 0.0})
    >>> chains
    Chains({'x': float32[32, 1000]}, ok)
    >>> bool(chains.summary().rhat[0] < 1.01)
    True
    """

    draws: PyTree
    info: dict[str, Array]
    state: ChainState
    status: Array
    details: dict[str, Array]

    def __repr__(self) -> str:
        if is_traced(self.status) or not isinstance(self.status, Array | np.ndarray):
            return f"Chains(draws={self.draws}, status={self.status})"
        found = problems(self.status)
        shapes = describe(self.draws).strip("'")
        return f"Chains({shapes}, {found.name if found else 'ok'})"

    def summary(self) -> "Summary":
        """A table of each coordinate's mean, spread and diagnostics. Print it to read it."""
        self._check_single()
        names, columns = [], []
        for name, leaf in jax.device_get(named_leaves(self.draws)).items():
            names += [f"{name}{list(i) if i else ''}" for i in np.ndindex(leaf.shape[2:])]
            exact = np.asarray(leaf, leaf.dtype if leaf.dtype == np.float32 else float)
            columns.append(exact.reshape(*leaf.shape[:2], -1))
        with lenient(), host_mode(), jax.enable_x64(True):  # for the means and large integers
            x: Any = np.concatenate(columns, -1) if len(columns) > 1 else columns[0]
            table = jax.tree.map(np.array, summarize(x))
        verdict = explain(self) if self.status else "No problem was found."
        if not self.status and np.any(table["rhat"] > 1.01):
            verdict += " R-hat is over 1.01, so each chain is short: more draws would be safer."
        if not self.status and (count := int(self.details["divergences"])):
            verdict += f" Trajectories diverged {count} times, too seldom to matter."
        if count := int(self.details["restarted_chains"]):
            verdict += f" The warm-up moved {count} chains out of regions with next to no mass."
        if map_of(self.state.tuning):
            verdict += _describe_learned(self.state.tuning, self.state.current.position)
        return Summary(names, **table, verdict=verdict)

    def expectation(
        self, f: Callable[[PyTree], PyTree], log_density: Callable[[PyTree], Array]
    ) -> Estimate:
        """The mean of `f` over the draws, as `mcmc.expectation` gives it, with its Stein controls.

        Those take one gradient of `log_density`, the density that was sampled, at each draw. The
        thousand draws that they are fitted to are left out of the mean.

        >>> from jaxmc import mcmc
        >>> def log_density(x):
        ...     return -((x - 3) ** 2) / 2
        >>> chains = mcmc.sample(jax.random.key(0), log_density, 0.0)
        >>> f"{chains.expectation(lambda x: x**2, log_density).value:.3f}"
        '10.000'
        """
        check_callable("f", f)
        check_callable("log_density", log_density)
        return report(stored_expectation(self.draws, self.state, self.status, f, log_density))

    def log_normalizer(self, key: Array, log_density: Callable[[PyTree], Array]) -> Estimate:
        """log Z, the log of the integral of exp(`log_density`), from the draws. It is a scalar.

        `log_density` is the density that was sampled, with any constants that were left out. It is
        evaluated once for each draw. Source: bridge sampling (Meng and Wong 1996).

        >>> from jaxmc import mcmc
        >>> def log_density(x):
        ...     return -((x - 3) ** 2) / 2
        >>> chains = mcmc.sample(jax.random.key(0), log_density, 0.0)
        >>> f"{chains.log_normalizer(jax.random.key(1), log_density).value:.2f}"
        '0.92'
        """
        check_key(key)
        check_callable("log_density", log_density)
        self._check_single()
        return report(stored_log_normalizer(key, self.draws, self.state, self.status, log_density))

    def quantile(self, level: ArrayLike) -> Estimate:
        """Each coordinate's quantile, at one `level` or an array of them, with its error.

        Leaves have the shape of `level`, and then that of one draw. They carry no gradient.
        Source: Vehtari et al. (2021).

        >>> from jaxmc import mcmc
        >>> chains = mcmc.sample(jax.random.key(0), lambda x: -x**2 / 2, 0.0)
        >>> f"{chains.quantile([0.1, 0.9]):.1f}"
        '[-1.3 ± 0.0, 1.3 ± 0.0]'
        """
        self._check_single()
        return report(stored_quantile(self.draws, check_level(level), self.status))

    def to_arviz(self, log_likelihood: Callable[[PyTree], PyTree] | None = None) -> Any:
        """The draws and sampler statistics as ArviZ's `InferenceData` (0.x) or `DataTree` (1.x).

        `log_likelihood` maps one draw to the log likelihood of each observation, as an array or a
        dict of them. `arviz.loo` and `arviz.compare` need that.
        """
        from jaxmc._arviz import to_arviz

        self._check_single()
        return to_arviz(self.draws, self.info, log_likelihood)

    def _check_single(self) -> None:
        if np.ndim(self.status):
            raise ValueError("these are many runs; pick one with jax.tree.map(lambda x: x[i], ...)")


def _describe_learned(tuning: Tuning, position: PyTree) -> str:
    leaves = {name: x for name, x in named_leaves(position).items() if is_float(x)}
    names = np.repeat(list(leaves), [math.prod(x.shape[:-1]) for x in leaves.values()])

    def words(chosen: np.ndarray) -> str:
        counts = {name: (chosen[names == name].sum(), np.sum(names == name)) for name in leaves}
        return ", ".join(
            x if n == size else f"{n} of the {size} in {x}" for x, (n, size) in counts.items() if n
        )

    rotated = [names[x.start] for x in tuning.rotations or () if x.is_used]
    done = [f"rotated {', '.join(rotated)}"] if rotated else []
    if (learned := tuning.map) and learned.is_used:
        is_read = np.any(learned.log_precision[..., 1:], (0, 1))
        scales = words(np.any(np.asarray(learned.scales)[is_read], 0))
        mapped = words(np.ravel(learned.is_mapped))
        done.append(f"reparameterised {mapped}, by the scales that follow {scales}")
    return f" The warm-up {' and '.join(done)}." if done else ""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """Columns with one entry for each name, and the verdict in words. It prints as a table."""

    names: list[str]
    mean: np.ndarray
    sd: np.ndarray
    q5: np.ndarray
    q95: np.ndarray
    mcse: np.ndarray
    ess_bulk: np.ndarray
    ess_tail: np.ndarray
    rhat: np.ndarray
    verdict: str

    def __repr__(self) -> str:
        formats = dict.fromkeys(["mean", "sd", "q5", "q95"], ".4g")
        formats |= {"mcse": ".2g", "ess_bulk": ".0f", "ess_tail": ".0f", "rhat": ".3f"}
        shown = np.sort(np.argsort(-self.rhat, kind="stable")[:_MAX_ROWS])
        width = max(len(self.names[i]) for i in shown)
        lines = [" " * width + "".join(f"{column:>11}" for column in formats)]
        for i in shown:
            cells = (f"{getattr(self, column)[i]:>11{spec}}" for column, spec in formats.items())
            lines.append(f"{self.names[i]:<{width}}{''.join(cells)}")
        if len(self.names) > _MAX_ROWS:
            lines.append(f"These are the {_MAX_ROWS} of {len(self.names)} with the highest R-hat.")
        return "\n".join([*lines, self.verdict])
