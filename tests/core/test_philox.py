import jax
import numpy as np

from jaxmc._core.random.philox import PHILOX


def test_the_32_bit_stream_is_that_of_jax():
    def stream(impl):
        def draw(key):
            key = jax.random.fold_in(key, 2**31 + 5)
            return jax.random.uniform(key, (3, 1, 5))

        return jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(7, impl=impl), 4))

    np.testing.assert_array_equal(stream(PHILOX), stream("philox4x32"))


def test_64_bit_words_match_the_known_answer():
    """JAX's versions differ in how they join words, so this uses Random123's vector for zeros."""
    with jax.enable_x64():
        key = jax.random.wrap_key_data(np.zeros(2, np.uint32), impl=PHILOX)
        assert (
            int(jax.jit(lambda key: jax.random.bits(key, (), "uint64"))(key)) == 0x6627E8D5E169C58D
        )
