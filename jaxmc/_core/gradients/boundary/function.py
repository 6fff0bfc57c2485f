"""A user's function, and the steps, kinks and discrete draws that add to its mean's derivatives."""

import copy
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxmc._core.gradients.boundary.sites import Sites, shiftable
from jaxmc._core.gradients.boundary.survey import Neighbours
from jaxmc._core.gradients.boundary.terms import Beside, Kind, Surfaces
from jaxmc._core.gradients.choices import Choices, scorable
from jaxmc._core.gradients.continuity.analysis import find_jumps
from jaxmc._core.gradients.continuity.findings import POINT, Jumps, Site
from jaxmc._core.gradients.continuity.search import NoiseTrial, Trial
from jaxmc._core.gradients.continuity.spelling import spell_out
from jaxmc._core.gradients.order import is_differentiated
from jaxmc._core.gradients.rules import guarded
from jaxmc._core.jaxpr.choices import UNLESS_SCORED
from jaxmc._core.jaxpr.interpreter import Inputs, replaced
from jaxmc._core.jaxpr.staging import stage
from jaxmc._core.jaxpr.structure import label, walk
from jaxmc._core.runtime.compile import is_value_only
from jaxmc._core.trees import PyTree


class Followed:
    """`fn` of a point shaped like `point`, for an estimator that adds its terms to its draws.

    It is called as `guard_jumps` is, and refuses only what those terms leave out.

    Attributes:
        plain: `fn` itself.
        with_parameters: The same, of a point and the parameters that it closes over.
        found: Its analysis, of what the point's floats cross as they move.
        rest: The same, less the steps and kinks that are followed.
        surfaces: The steps and kinks that are followed.
        ramps: The steep sigmoids, which are only surveyed.
        choices: The discrete draws that it makes from the point's keys, if they can move.
    """

    def __init__(
        self,
        name: str,
        fn: Callable[[PyTree], PyTree],
        point: PyTree,
        kind: Kind = Kind.VALUES,
        *,
        overflows: bool = False,
        follows: bool = True,
    ) -> None:
        converted, parameters = jax.closure_convert(lambda x: fn(x), point)
        found, follows = find_jumps(converted, point, *parameters), follows and not is_value_only()
        if follows:
            converted, found = _prepared(converted, found, point, parameters)
        self.plain, self.with_parameters, self.kind = fn, converted, kind
        self.inputs: Inputs = found.staged.constants, list(parameters)

        jaxpr, rough = found.staged.jaxpr, _ids(found.steps | found.kinks, is_plain=False)
        able = shiftable(jaxpr) - rough if follows else set()
        steps = _among(found.steps, able)
        # A comparison that is followed as a step is followed as a kink too.
        kinks = _among(found.kinks, able - _ids(steps))
        self.surfaces = _surfaces(found, steps, kind, 1) + _surfaces(found, kinks, kind, 2)
        self.ramps = _surfaces(found, _among(found.ramps, able), Kind.RAMP, 1)
        is_scored = follows and kind is Kind.VALUES
        draws = _among(found.steps, scorable(jaxpr) - rough if is_scored else set())
        is_on_point = any(POINT in site.inputs for site in draws)
        self.choices = (
            Choices(jaxpr, _ids(draws), found.move(draws), is_on_point) if draws else None
        )

        missed = found.kinks - _among(found.kinks, _ids(steps | kinks))
        if not _has_second_derivative(found, kind, steps, draws):
            missed |= steps | draws
        rest = found._replace(steps=found.steps - steps - draws, kinks=missed)
        rest = _with_trials(rest, steps | draws, point, parameters)
        options = rest, kind is Kind.LOG_DENSITY, overflows
        self._guard = lambda parameters: guarded(name, converted, point, parameters, *options)
        self._fn = fn if is_value_only() else self._guard(parameters)
        self.found, self.rest = found.on_point(), rest.on_point()
        self._bends, self._held = rest.move(rest.kinks), dict[int, Array]()

    def __call__(self, x: PyTree) -> Any:
        return self._fn(x)

    def holding(self, masks: dict[int, Array]) -> "Followed":
        """Hold constant the entries of the parameters that `masks` picks, by their index."""
        new, (constants, parameters) = copy.copy(self), self.inputs
        parameters = [hold(masks[i], x) if i in masks else x for i, x in enumerate(parameters)]
        new.inputs, new._fn, new._held = (constants, parameters), self._guard(parameters), masks
        return new

    def movers(self, of: Surfaces | Choices) -> list[Array]:
        return list(itertools.compress(self.inputs[1], of.movers))

    @property
    def kink_movers(self) -> list[Array]:
        """The parameters that move a kink which is not followed."""
        return list(itertools.compress(self.inputs[1], self._bends))

    def anchor(self) -> Array | float:
        """Sum the parameters that move something whose terms may fail a check."""
        parts: list[Any] = [*self.surfaces, *self.ramps, *filter(None, [self.choices])]
        moves = map(
            any, zip(self.found.move(self.found.cusps), *(x.movers for x in parts), strict=True)
        )
        return sum(
            (jnp.sum(x.real, dtype=float) for x in itertools.compress(self.inputs[1], moves)), 0.0
        )

    def has_slope(self) -> Array:
        """Tell whether a derivative is taken in a parameter that the function follows smoothly."""
        sloped = dict(itertools.compress(enumerate(self.inputs[1]), self.found.sloped))
        found = is_differentiated([x for i, x in sloped.items() if i not in self._held])
        for index in sloped.keys() & self._held:
            found |= is_differentiated(sloped[index]) & ~self._held[index].all()
        return found

    @property
    def is_in_cells(self) -> bool:
        """Whether its surfaces show all of its steps. Else a density's must not be followed."""
        return not self.rest.steps and not (self.choices and self.choices.is_on_point)


def hold(mask: Array, x: Array) -> Array:
    return jnp.where(mask, lax.stop_gradient(x), x)


def beside(surfaces: Surfaces, f: Followed | None, density: Followed | None) -> Beside:
    """Show `surfaces` the pieces between the others of f, and the steps that may lie on them."""
    is_density = surfaces.kind is Kind.LOG_DENSITY
    parting, other = f or density, f if is_density else density
    walls = [x for x in parting.surfaces if x is not surfaces and x.is_on_point] if parting else []
    steps = [x for x in other.surfaces if x.order == 1 and x.is_on_point] if other else []
    find = functools.partial(_neighbours, walls, steps if surfaces.order == 1 else [])
    return Partial(find, parting.inputs if parting else None, other.inputs if other else None)


def _neighbours(
    walls: list[Surfaces], steps: list[Surfaces], own: Inputs, others: Inputs, points: PyTree
) -> Neighbours:
    cells = None
    if walls:
        sides = jnp.concatenate([x.all_margins(own, points) > 0 for x in walls])
        labels = np.random.default_rng(0).integers(2**32, size=(len(sides), 1), dtype=np.uint32)
        cells = jnp.sum(sides * labels, 0, jnp.uint32)
    return Neighbours(cells, steps[0].all_margins(others, points) if steps else None)


def _prepared(
    fn: Callable[..., PyTree], found: Jumps, point: PyTree, parameters: list[Array]
) -> tuple[Callable[..., PyTree], Jumps]:
    """Drop the guards that scores make needless. Analyse `fn` with its steps spelled out."""
    if guards := {id(x) for x in walk(found.staged.jaxpr) if label(x) == UNLESS_SCORED}:
        fn = replaced(found.staged, guards, lambda _, inputs: inputs)
        found = find_jumps(fn, point, *parameters)
    spelled = spell_out(found.staged, _ids(found.steps | found.kinks))
    return fn, find_jumps(spelled, point, *parameters) if spelled else found


def _ids(sites: frozenset[Site], is_plain: bool | None = None) -> set[int]:
    return {site.origin for site in sites if is_plain in (None, site.is_plain)}


def _among(sites: frozenset[Site], ids: set[int]) -> frozenset[Site]:
    return frozenset(site for site in sites if site.origin in ids)


def _surfaces(found: Jumps, sites: frozenset[Site], kind: Kind, order: int) -> list[Surfaces]:
    """Keep those on the noise alone apart, since draws that move do not cross them."""
    on_point = _among(sites, {site.origin for site in sites if POINT in site.inputs})
    both = [
        Surfaces(found.staged.jaxpr, Sites(_ids(x)), kind, order, x, len(found.sloped))
        for x in (on_point, sites - on_point)
        if x
    ]
    return [surfaces for surfaces in both if surfaces.count]


def _has_second_derivative(
    found: Jumps, kind: Kind, steps: frozenset[Site], draws: frozenset[Site]
) -> bool:
    """Tell whether it has no further term, as it does on a corner, and draws on both sides."""
    count = Sites(_ids(steps), in_pieces=False).count(found.staged.jaxpr) if steps else 0
    is_single = kind is Kind.VALUES and count == 1 and not draws
    return (not count or is_single) and not any(site.is_bent for site in steps | draws)


def _with_trials(
    rest: Jumps, followed: frozenset[Site], point: PyTree, parameters: list[Array]
) -> Jumps:
    """Search for other jumps with the outputs of those that are `followed` held at 1."""
    has_trial = bool(rest.trial) or any(site.is_singular for site in rest.on_point().steps)
    if not (has_trial or rest.noise_trial) or (rest.trial and not followed):
        return rest

    def ones(equation: Any, _: list[Any]) -> list[Array]:
        return [jnp.ones(v.aval.shape, v.aval.dtype) for v in equation.outvars]

    held = rest.staged
    if followed:
        held = stage(replaced(held, _ids(followed), ones), point, *parameters)
    searched: tuple[Any, ...] = held.fn, held.jaxpr, point, *parameters
    return rest._replace(
        trial=Trial(*searched) if has_trial else None,
        noise_trial=rest.noise_trial and NoiseTrial(*searched),
    )
