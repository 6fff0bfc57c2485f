"""Every size that was chosen for the hardware."""

import jax

# Numbers that one pass of a loop handles. A CPU wants them in its cache; an accelerator wants
# enough of them to hide the cost of launching a kernel.
_CHUNK_ELEMENTS = {"cpu": 2**16}
_ACCELERATOR_CHUNK_ELEMENTS = 2**22


def chunk_size(elements_each: int) -> int:
    """How many items, of so many numbers each, to process at a time.

    This sets shapes, so it has to go by the default backend: a program is lowered only afterwards.
    """
    elements = _CHUNK_ELEMENTS.get(jax.default_backend(), _ACCELERATOR_CHUNK_ELEMENTS)
    return max(1, elements // max(1, elements_each))


def largest_on_host() -> int:
    """How many numbers an array of NumPy's statistics may hold. With more, compiling repays."""
    return 2**22 if jax.default_backend() == "cpu" else 2**19
