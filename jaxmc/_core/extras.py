"""Optional dependencies, imported only when they are used."""

import importlib
from typing import Any

# Advice names these, since jaxmc is not on PyPI and an install by its name would not find it.
REQUIREMENTS = {
    "arviz": "arviz>=0.23",
    "checkpoint": "orbax-checkpoint>=0.12",
    "numpyro": "numpyro>=0.22",
    "progress": "tqdm>=4.66",
}


def require(module: str, extra: str, feature: str) -> Any:
    """Import `module`, or raise an error that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{feature} needs {module}, of the extra jaxmc[{extra}], and it could not be imported: "
            f"pip install '{REQUIREMENTS[extra]}'"
        ) from error
