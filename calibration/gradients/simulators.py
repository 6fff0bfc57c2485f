"""Functions that draw from their key, in loops and branches. Recursions give their exact means."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from scipy.special import comb, factorial, ndtr

from calibration.generated.parts import Array, log_uniform, sometimes
from calibration.gradients.problem import Problem, normal_density, panel
from jaxmc import distributions as dist


class Simulator(Problem):
    num_samples = 10_000

    def p(self, t):
        return dist.Key()


def final_state(step, start, key, length):
    """Run `step(state, key)` so many times."""
    return lax.scan(lambda state, key: (step(state, key), None), start, random.split(key, length))[
        0
    ]


def softmax(logits):
    return np.exp(logits) / np.exp(logits).sum(-1, keepdims=True)


class Detector(Simulator):
    """The alarms among three readings of a signal, each with noise of its own."""

    levels: Array

    @staticmethod
    def draw(rng, loc, scale):
        at, *levels = loc + scale * rng.uniform(-1, 1, 4)
        return {"at": at, "levels": np.array(levels)}

    def f(self, key, t):
        return jnp.sum(t + self.scale * random.normal(key, (3,)) > self.levels) >= 2

    def exact(self, t):
        a, b, c = ndtr((t - self.levels) / self.scale)
        return a * b + b * c + c * a - 2 * a * b * c


class Defaults(Simulator):
    """The squared loss on eight loans, by `jax.random.bernoulli`."""

    logits: Array
    sizes: Array

    @staticmethod
    def draw(rng, loc, scale):
        return {"at": scale * rng.normal(), "logits": rng.normal(-1, 1, 8), "sizes": rng.random(8)}

    def f(self, key, t):
        fails = random.bernoulli(key, jax.nn.sigmoid(self.logits + t / self.scale))
        return jnp.sum(self.sizes * fails) ** 2

    def exact(self, t):
        chances = 1 / (1 + np.exp(-self.logits - t / self.scale))
        return (self.sizes @ chances) ** 2 + self.sizes**2 @ (chances * (1 - chances))


class Shopper(Simulator):
    """The revenue from a logit choice by `jax.random.categorical`, in the price of one good."""

    values: Array
    prices: Array

    @staticmethod
    def draw(rng, loc, scale):
        at, *prices = scale * rng.uniform(0.5, 3, 4)
        return {"at": at, "values": rng.normal(1, 1, 4), "prices": np.array(prices)}

    def f(self, key, t):
        prices = jnp.append(t, self.prices) / self.scale
        return prices[random.categorical(key, self.values - prices)]

    def exact(self, t):
        prices = np.append(t, self.prices) / self.scale
        return softmax(self.values - prices) @ prices


class Weather(Simulator):
    """The rewards along a Markov chain by `jax.random.choice`, in its chance to stay."""

    moves: Array
    rewards: Array

    @staticmethod
    def draw(rng, loc, scale):
        moves = rng.dirichlet(np.ones(3), 3)
        return {"at": rng.uniform(0.05, 0.9), "moves": moves, "rewards": rng.normal(size=3)}

    def f(self, key, t):
        chances = t * jnp.eye(3) + (1 - t) * self.moves

        def step(state, key):
            state = random.choice(key, 3, p=chances[state])
            return state, self.rewards[state]

        return lax.scan(step, 0, random.split(key, 6))[1].sum()

    def exact(self, t):
        chances = t * np.eye(3) + (1 - t) * self.moves
        return sum(np.linalg.matrix_power(chances, n)[0] for n in range(1, 7)) @ self.rewards


class Ratings(Simulator):
    """The last state of a Markov chain by `dist.Categorical`, in a tilt of its logits."""

    logits: Array
    values: Array

    @staticmethod
    def draw(rng, loc, scale):
        logits = rng.normal(size=(4, 4)) + 2 * np.eye(4)
        return {"at": scale * rng.uniform(-0.7, 0.7), "logits": logits, "values": rng.random(4)}

    def f(self, key, t):
        logits = self.logits + t / self.scale * jnp.arange(4)

        def step(state, key):
            return dist.Categorical(logits=logits[state]).sample(key)

        return self.values[final_state(step, 1, key, 8)]

    def exact(self, t):
        chances = softmax(self.logits + t / self.scale * np.arange(4))
        return np.linalg.matrix_power(chances, 8)[1] @ self.values


class Branching(Simulator):
    """The survival and the size of a fifth generation by `dist.Poisson`, in the mean offspring."""

    founders: float
    weight: float

    @staticmethod
    def draw(rng, loc, scale):
        founders, weight = float(rng.integers(1, 4)), log_uniform(rng, 1e-3, 1)
        return {"at": rng.uniform(0.6, 1.6), "founders": founders, "weight": weight}

    def f(self, key, t):
        size = final_state(lambda n, k: 1.0 * dist.Poisson(t * n).sample(k), self.founders, key, 5)
        return (size > 0) + self.weight * size

    def exact(self, t):
        extinct = 0
        for _ in range(5):
            extinct = np.exp(t * (extinct - 1))
        return 1 - extinct**self.founders + self.weight * self.founders * t**5


class Household(Simulator):
    """The cases of a Reed-Frost epidemic by `dist.Binomial`, in the rate of contact."""

    susceptible: int

    @staticmethod
    def draw(rng, loc, scale):
        susceptible = rng.integers(4, 21)
        return {"at": rng.uniform(0.5, 3) / susceptible, "susceptible": susceptible}

    def f(self, key, t):
        def step(state, key):
            susceptible, infected = state
            cases = dist.Binomial(susceptible, 1 - jnp.exp(-t * infected)).sample(key)
            return susceptible - cases, cases

        return self.susceptible - final_state(step, (self.susceptible, 1), key, 4)[0]

    def exact(self, t):
        n = np.arange(self.susceptible + 1)
        susceptible, infected, cases = np.ix_(n, n, n)
        left, escapes = np.maximum(susceptible - cases, 0), np.exp(-t * infected)
        chances = comb(susceptible, cases) * (1 - escapes) ** cases * escapes**left
        to_come = np.zeros((len(n), len(n)))  # from each state
        for _ in range(4):
            to_come = (chances * (cases + to_come[left, cases])).sum(-1)
        return to_come[-1, 1]


class Counter(Simulator):
    """The length of a queue by `dist.Bernoulli` in a branch, in the chance of a service."""

    arrival: float

    @staticmethod
    def draw(rng, loc, scale):
        return {"at": rng.uniform(0.1, 0.9), "arrival": rng.uniform(0.2, 0.8)}

    def f(self, key, t):
        def step(waiting, key):
            service, arrival = random.split(key)
            served = lax.cond(waiting > 0, lambda: dist.Bernoulli(t).sample(service), lambda: 0)
            return waiting - served + dist.Bernoulli(self.arrival).sample(arrival)

        return final_state(step, 0, key, 12)

    def exact(self, t):
        service = (1 - t) * np.eye(13) + t * np.eye(13, k=-1)
        service[0, 0] = 1
        arrival = (1 - self.arrival) * np.eye(13) + self.arrival * np.eye(13, k=1)
        return np.linalg.matrix_power(service @ arrival, 12)[0] @ np.arange(13)


class Waiting(Simulator):
    """Whether the ninth customer of an M/M/1 queue waits too long, in the mean service time."""

    patience: float

    @staticmethod
    def draw(rng, loc, scale):
        at = scale * rng.uniform(0.4, 1.3)
        return {"at": at, "patience": at * log_uniform(rng, 0.05, 4)}

    def f(self, key, t):
        def step(wait, key):  # Lindley's recursion
            service, gap = random.exponential(key, (2,))
            return jnp.maximum(wait + t * service - self.scale * gap, 0)

        return final_state(step, 0.0, key, 8) > self.patience

    def exact(self, t):
        n, served = np.arange(9), self.scale / (self.scale + t)  # before the next one arrives
        leaving = n[:, None] + 1 - n
        chances = (leaving >= 0) * served**leaving * np.where(n > 0, 1 - served, 1)
        ahead = np.linalg.matrix_power(chances, 8)[0]
        done = np.exp(-self.patience / t) * (self.patience / t) ** n / factorial(n)
        return ahead[1:] @ np.cumsum(done)[:-1]


class Barrier(Simulator):
    """The room left by a walk of twelve steps that stayed under a barrier, in its drift."""

    barrier: float
    rebate: float

    @staticmethod
    def draw(rng, loc, scale):
        at, barrier = scale * rng.uniform(-0.3, 0.3), loc + scale * rng.uniform(1, 6)
        return {"at": at, "barrier": barrier, "rebate": rng.uniform(0, 10)}

    def f(self, key, t):
        def step(state, key):
            level = state[0] + t + self.scale * random.normal(key)
            return level, state[1] & (level < self.barrier)

        level, is_alive = final_state(step, (self.loc, True), key, 12)
        return jnp.where(is_alive, (self.barrier - level) / self.scale, self.rebate)

    def exact(self, t):
        (room, weights), drift = panel(0, 36), t / self.scale
        masses = weights * normal_density(room - self.standard(self.barrier) + drift)
        for _ in range(11):
            masses = weights * (normal_density(room[:, None] - room + drift) @ masses)
        return self.rebate + masses @ (room - self.rebate)


class Claims(Simulator):
    """The claims of four years by `dist.Gamma` and `dist.Poisson` in a branch, in the shape."""

    storm: float
    rate: float
    weight: float

    @staticmethod
    def draw(rng, loc, scale):
        chances = {"storm": rng.uniform(0.1, 0.6), "rate": log_uniform(rng, 0.5, 3)}
        return {"at": log_uniform(rng, 0.5, 4), "weight": log_uniform(rng, 1e-3, 1), **chances}

    def f(self, key, t):
        def year(total, key):
            storm, severity, count = random.split(key, 3)

            def claims():
                return dist.Poisson(dist.Gamma(t, self.rate).sample(severity)).sample(count)

            return total + lax.cond(random.bernoulli(storm, self.storm), claims, lambda: 0)

        total = final_state(year, 0, key, 4)
        return (total > 0) + self.weight * total

    def exact(self, t):
        none = 1 - self.storm + self.storm * (1 + 1 / self.rate) ** -t
        return 1 - none**4 + self.weight * 4 * self.storm * t / self.rate


class Defects(Simulator):
    """A defect by `jax.random.bernoulli` on one of four machines, in a chance that all add."""

    chances: Array
    costs: Array

    @staticmethod
    def draw(rng, loc, scale):
        at, *chances = [log_uniform(rng, 1e-7, 0.1) for _ in range(3)] + list(
            rng.uniform(0, 0.8, 2)
        )
        return {"at": at, "chances": np.array(chances), "costs": rng.uniform(0.5, 2, 4)}

    def f(self, key, t):
        first, second = random.split(key)
        machine = random.randint(first, (), 0, 4)
        return self.costs[machine] * random.bernoulli(second, self.chances[machine] + t)

    def exact(self, t):
        return np.mean(self.costs * (self.chances + t))


class Grades(Simulator):
    """The price of a grade by `jax.random.choice`, in the chance of a rare one in the middle."""

    share: float
    prices: Array

    @staticmethod
    def draw(rng, loc, scale):
        chances = {"at": log_uniform(rng, 1e-9, 0.1), "share": rng.uniform(0.2, 0.8)}
        return chances | {"prices": rng.normal([0, 4, 0])}

    def f(self, key, t):
        return self.prices[random.choice(key, 3, p=jnp.array([self.share - t, t, 1 - self.share]))]

    def exact(self, t):
        return self.prices @ np.array([self.share - t, t, 1 - self.share])


class Tiers(Simulator):
    """The fees above three levels that start as one, or nearly, in how fast they part."""

    speeds: Array
    fees: Array

    @staticmethod
    def draw(rng, loc, scale):
        at = sometimes(rng, 0.5, scale * log_uniform(rng, 1e-7, 0.1))
        return {"at": at, "speeds": rng.uniform(0.2, 3, 3), "fees": rng.uniform(0.2, 3, 3)}

    def f(self, key, t):
        return self.fees @ (self.loc + self.scale * random.normal(key) > self.loc + self.speeds * t)

    def exact(self, t):
        return self.fees @ ndtr(-self.speeds * t / self.scale)
