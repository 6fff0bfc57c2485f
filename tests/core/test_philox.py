import jax
import numpy as np

from jaxmc._core.philox import PHILOX


def test_the_stream_is_that_of_jax(precision):
    def stream(impl):
        def draw(key):
            key = jax.random.fold_in(key, 2**31 + 5)
            return jax.random.uniform(key, (3, 1, 5), precision)

        return jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(7, impl=impl), 4))

    np.testing.assert_array_equal(stream(PHILOX), stream("philox4x32"))
