"""Lets a program run inside the user's `shard_map`, whose types say what varies between devices.

There a loop's carry must be typed as varying from its start. No device of ours speaks to another,
so the types are dropped where a program begins, and put back wherever the user's code runs.
"""

from typing import Any

import jax
from jax import lax
from jax.interpreters import ad

from jaxmc._core.jaxpr.primitives import elementwise
from jaxmc._core.trees import PyTree

Axes = frozenset[Any]


def is_possible() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def axes_of(tree: PyTree) -> Axes:
    """The axes of the mesh over which any of the arrays varies."""
    return frozenset().union(
        *(jax.typeof(x).manual_axis_type.varying for x in jax.tree.leaves(tree))
    )


def _retyped(aval: Any, *, over: Axes) -> Any:
    sharding = aval.sharding.update(mesh=jax.sharding.get_abstract_mesh())
    varying = jax.sharding.ManualAxisType(varying=aval.manual_axis_type.varying ^ over)
    return aval.update(sharding=sharding, manual_axis_type=varying)


# Unlike `lax.pcast`, its transpose sums nothing: the values differ between devices all along.
_toggle = elementwise("toggle_varying", lambda x, over: x)
_toggle.def_abstract_eval(_retyped)
ad.deflinear2(_toggle, lambda cotangent, _, *, over: [_toggle.bind(cotangent, over=over)])


def hide(arrays: list[Any], axes: Axes) -> list[Any]:
    """Each device's own `arrays`, with no sign that they vary over `axes`."""
    if not axes:
        return arrays
    own = (lax.pcast(x, tuple(axes - axes_of(x)), to="varying") for x in arrays)
    return [_toggle.bind(x, over=axes) for x in own]


def reveal(arrays: list[Any], axes: Axes) -> list[Any]:
    """Undo `hide`."""
    return [_toggle.bind(x, over=axes) for x in arrays] if axes else arrays
