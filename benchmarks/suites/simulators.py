"""Gradients of simulators beside central differences with common random numbers.

The differences take their best step for each parameter. The measure is the squared error, summed
over the parameters, times the time of one gradient.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmc
from benchmarks.timing import compare, print_table
from examples import barrier, epidemic, heston
from jaxmc import distributions as dist

SHARES = np.geomspace(0.002, 0.512, 9)  # the steps that are tried, as shares of the parameter
REPEATS = 8  # of the differences at each step, for their bias


class Model(NamedTuple):
    f: Callable[[Any, dict], jax.Array]
    p: Any
    parameters: dict[str, float]
    num_steps: int
    num_samples: int
    exact: Callable[["Case"], np.ndarray]


class Case(NamedTuple):
    """A derivative in one parameter, or in its values over `count` equal stretches of time."""

    model: Model
    name: str
    count: int = 1
    order: int = 1

    @property
    def at(self) -> np.ndarray:
        return np.full(self.count, self.model.parameters[self.name])

    def parameters(self, theta: Any) -> dict:
        each = theta.repeat(self.model.num_steps // self.count) if self.count > 1 else theta[0]
        return self.model.parameters | {self.name: each}

    def mean(self, key: jax.Array, f: Callable[[Any], jax.Array]) -> jaxmc.Estimate:
        return jaxmc.expectation(key, f, self.model.p, num_samples=self.model.num_samples)

    def value(self, key: jax.Array, theta: jax.Array) -> jax.Array:
        return self.mean(key, lambda x: self.model.f(x, self.parameters(theta))).value

    def derivative(self, key: jax.Array, theta: jax.Array) -> jax.Array:
        slope = jax.grad(functools.partial(self.value, key))
        return slope(theta) if self.order == 1 else jax.grad(lambda x: slope(x)[0])(theta)

    def differences(self, key: jax.Array, theta: jax.Array, share: float) -> jaxmc.Estimate:
        """Run all bumps in one pass, so that they share the cost of the noise too."""

        def f(x: Any) -> jax.Array:
            run = jax.vmap(lambda theta: self.model.f(x, self.parameters(theta)))
            return central(run, theta, share, self.order, jnp)

        return self.mean(key, f)


def central(run: Callable, theta: Any, share: float, order: int, xp: Any = np) -> Any:
    """Take central differences of a function that is `run` at many thetas at once."""
    steps, count = share * theta, len(theta)
    rows = [theta + xp.diag(steps), theta - xp.diag(steps)] + [theta[None]] * (order - 1)
    values = run(xp.concatenate(rows))
    up, down = values[:count], values[count : 2 * count]
    return (up - down) / (2 * steps) if order == 1 else (up - 2 * values[-1] + down) / steps**2


def exact_heston(case: Case) -> np.ndarray:
    """Take fine differences of conditional prices, on forty times the paths."""

    def run(thetas: np.ndarray) -> np.ndarray:
        paths = 40 * case.model.num_samples
        return np.array([heston.euler(case.parameters(x), paths).mean() for x in thetas])

    return central(run, case.at, 0.003 if case.name == "spot" else 0.03, case.order)


def exact_barrier(case: Case) -> np.ndarray:
    with jax.enable_x64(True):
        return np.asarray(jax.grad(lambda x: barrier.exact_price(case.parameters(x)))(case.at))


@functools.cache
def epidemic_recursion() -> tuple[float, np.ndarray]:
    """Find the mean days of illness, and its slope in each day's rate of infection.

    The law of the state runs forward, and the days still to come run backward.
    """
    size, rates = epidemic.POPULATION, epidemic.TRUE_RATES
    n = np.arange(size + 1)
    # A state is [not yet recovered, susceptible]: a recovery moves one index, and a case the other.
    ill = np.maximum(n[:, None] - n, 0)
    hazard = ill[..., None] / size
    escapes = np.exp(-rates["infection"] * hazard)
    infect = stats.binom.pmf(n, n[:, None], escapes)  # to the susceptible who are left
    score = hazard * ((n[:, None] - n) * escapes / np.maximum(1 - escapes, 1e-300) - n)
    change = infect * np.where(infect > 0, score, 0)
    stay = stats.binom.pmf(n, n[:, None], np.exp(-rates["recovery"]))
    recover = stay[ill.T[..., None], ill.T[:, None]] * (n >= n[:, None])[:, None]

    mass, masses = np.zeros((size + 1, size + 1)), []
    mass[size, size - epidemic.FIRST_CASES] = 1
    for _ in range(epidemic.DAYS):
        masses.append(np.einsum("sab,as->bs", recover, mass))
        mass = np.einsum("ast,as->at", infect, masses[-1])
    to_come, slopes = np.zeros_like(mass), []
    for mass in reversed(masses):
        slopes.append(np.sum(mass * np.einsum("ast,at->as", change, ill + to_come)))
        to_come = np.einsum("sab,bs->as", recover, np.einsum("ast,at->as", infect, ill + to_come))
    return to_come[size, size - epidemic.FIRST_CASES], np.array(slopes[::-1])


def exact_epidemic(case: Case) -> np.ndarray:
    return epidemic_recursion()[1].reshape(case.count, -1).sum(1)


def days_of_illness(key: jax.Array, rates: dict) -> jax.Array:
    return epidemic.outbreak(key, rates).sum()


HESTON = Model(heston.payoff, heston.SHOCKS, heston.MARKET, heston.STEPS, 10_000, exact_heston)
BARRIER = Model(barrier.payoff, dist.Key(), barrier.MARKET, barrier.DATES, 20_000, exact_barrier)
SIR = Model(days_of_illness, dist.Key(), epidemic.TRUE_RATES, epidemic.DAYS, 1024, exact_epidemic)
CASES = {
    "Heston, delta": Case(HESTON, "spot"),
    "Heston, gamma": Case(HESTON, "spot", order=2),
    "Heston, first variance": Case(HESTON, "variance"),
    "Heston, volatility of variance": Case(HESTON, "volatility"),
    "Heston, 10 volatilities of variance": Case(HESTON, "volatility", 10),
    "barrier, delta": Case(BARRIER, "spot"),
    "barrier, vega": Case(BARRIER, "volatility"),
    "barrier, 10 volatilities": Case(BARRIER, "volatility", 10),
    "epidemic, rate of infection": Case(SIR, "infection"),
    "epidemic, 10 weekly rates": Case(SIR, "infection", 10),
}
COLUMNS = ["derivative", "RMSE, %", "time / the value's", "differences: RMSE, %", "best step, %"]
COLUMNS += ["their time / the value's", "error² × time over theirs", "over that of separate runs"]


def measure(case: Case, num_seeds: int) -> list[Any]:
    keys = jax.random.split(jax.random.key(0), num_seeds)
    theta, exact = jnp.asarray(case.at, float), case.model.exact(case)
    value, derivative, differences = map(jax.jit, (case.value, case.derivative, case.differences))
    ours = np.mean([(np.asarray(derivative(key, theta)) - exact) ** 2 for key in keys], 0).sum()

    def squared_errors(share: float) -> np.ndarray:
        runs = [differences(key, theta, share) for key in keys[:REPEATS]]
        variance = np.mean([x.stderr**2 for x in runs], 0)
        bias = np.mean([x.value for x in runs], 0) - exact
        return variance + np.maximum(bias**2 - variance / len(runs), 0)

    errors = np.array([squared_errors(float(share)) for share in SHARES])
    theirs, best = errors.min(0).sum(), float(np.median(SHARES[errors.argmin(0)]))  # a step each
    alone, own, bumped = compare(
        lambda: value(keys[0], theta),
        lambda: derivative(keys[0], theta),
        lambda: differences(keys[0], theta, best).value,
    )
    rmse = [float(100 * np.sqrt(x / np.sum(exact**2))) for x in (ours, theirs)]
    cost, their_cost = own.run.over(alone.run), bumped.run.over(alone.run)
    ratios = [
        float(ours / theirs * cost / x) for x in (their_cost, 2 * case.count + case.order - 1)
    ]
    return [rmse[0], cost, rmse[1], 100 * best, their_cost, *ratios]


def run(options: argparse.Namespace) -> None:
    seeds = 32 if options.quick else 200
    rows = [[name, *measure(case, seeds)] for name, case in CASES.items() if options.only in name]
    print_table(COLUMNS, rows)
