"""The base of kernels that read a model instead of calling the log density."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.checks import describe
from jaxmc._core.runtime.control import materialize
from jaxmc._core.trees import PyTree
from jaxmc.constraints._packed import Storage
from jaxmc.mcmc._kernel import BLOCK, Clock, Info, Kernel, State, Target, over_chains
from jaxmc.mrf._field import Field, widened


class FieldKernel(Kernel):
    """Its tuning is one boolean: whether the target was ever seen to differ from the model."""

    def __init__(self, model: Field) -> None:
        if not isinstance(model, Field):
            raise TypeError(f"model must be an Ising, Potts or Pairwise model, got {model!r:.80}")
        self.model = model

    @property
    def temperature(self) -> Array:
        """The temperature at which a target of power 1 is sampled."""
        return self.model.temperature

    def _sweep(self, key: Array, values: Array, coldness: Array) -> Array:
        """Return new `values` [sites, chains], at the temperature 1 / `coldness`."""
        raise NotImplementedError

    def free_leaves(self, position: PyTree) -> PyTree:
        fits = self.model._narrow_dtype == jnp.int8
        return jax.tree.map(lambda _: Storage.BYTES if fits else False, position)

    def evaluate(self, target: Target, position: PyTree) -> State:
        return State(jax.tree.map(lambda x: widened(x, self.model._narrow_dtype), position))

    def init(self, target: Target, state: State) -> Array:
        name, shape = type(self).__name__, self.model.graph.shape
        if not isinstance(state.position, Array) or state.position.shape[:-1] != shape:
            point = jax.tree.map(lambda leaf: leaf[..., 0], state.position)
            raise ValueError(f"{name} needs a state of shape {list(shape)}, got {describe(point)}")
        if target.power is None:
            raise ValueError(
                f"{name} can only sample powers of its model's density; anneal from model.uniform"
            )
        return jnp.asarray(False)

    def step(
        self, key: Array, target: Target, state: State, tuning: Array, clock: Clock
    ) -> tuple[State, Array, Info]:
        sweep_key, probe_key = jax.random.split(key)
        wrong = self._reviewed(probe_key, target, state, tuning, clock)
        model, old = self.model, state.position
        assert target.power is not None  # `init` refused it
        values = old.reshape(-1, old.shape[-1]).astype(model._narrow_dtype)
        values = self._sweep(sweep_key, values, target.power * model._coldness)
        new = values.reshape(old.shape).astype(old.dtype)
        return State(new), wrong, {"wrong_target": jnp.broadcast_to(wrong, old.shape[-1:])}

    def _review(
        self, key: Array, target: Target, position: Array, tuning: Array, clock: Clock
    ) -> Array:
        def probe() -> Array:
            far = jnp.moveaxis(self.model.uniform.sample(key, (2, position.shape[-1])), 1, -1)
            positions = jnp.concatenate([position[None], far.astype(position.dtype)])
            return tuning | self._differs(target, positions)

        # A comparison costs several sweeps, so it is made early and then seldom.
        block = clock.step // BLOCK
        return lax.cond((block % 64 == 0) | (block == 4), probe, lambda: tuning)

    def _held(self, position: Array, tuning: Array) -> Array | bool:
        return self.model._clamped is not None and self.model._clamped.reshape(
            *position.shape[:-1], 1
        )

    def _differs(self, target: Target, positions: Array) -> Array:
        """Tell whether target and model differ by more than a constant in some chain."""
        own = over_chains(self.model.log_density)
        theirs, ours = lax.map(lambda x: (target(x), target.power * own(x)), positions)
        finite = jnp.isfinite(ours)
        gap = theirs - ours
        extent = jnp.max(gap, 0, where=finite, initial=-jnp.inf)
        extent -= jnp.min(gap, 0, where=finite, initial=jnp.inf)
        size = jnp.max(jnp.abs(theirs) + jnp.abs(ours), 0, where=finite, initial=0)
        return jnp.any(finite != jnp.isfinite(theirs)) | jnp.any(extent > 1e-3 + 4e-6 * size)


def seeds(key: Array, shape: tuple[int, ...], num_chains: int) -> tuple[Array, Array]:
    """Draw a word for each entry of `shape`, and one for each chain, to give to `uniform`."""
    site_key, chain_key = jax.random.split(key)
    site_words = jax.random.bits(site_key, shape, jnp.uint32)
    return materialize((site_words, jax.random.bits(chain_key, (num_chains,), jnp.uint32)))


def uniform(site_words: Array, chain_words: Array, dtype: jnp.dtype) -> Array:
    """Return uniforms [..., chains] in (0, 1), for a fraction of the cost of drawing each.

    A draw from JAX's generator costs more than the rest of a spin update. Here each number is a
    bijection of its site's word, so every chain sees exactly independent uniforms. The chain's
    word and an avalanching hash (Wellons's triple32) decouple the chains.
    """
    x = site_words[..., None] + chain_words
    for shift, factor in [(17, 0xED5AD4BB), (11, 0xAC4C1B51), (15, 0x31848BAB)]:
        x = (x ^ (x >> shift)) * np.uint32(factor)
    bits = min(31, int(jnp.finfo(dtype).nmant))
    top = ((x ^ (x >> 14)) >> (32 - bits)).astype(jnp.int32)
    return (top.astype(dtype) + 0.5) * 2.0**-bits
