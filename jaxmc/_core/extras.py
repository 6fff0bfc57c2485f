"""Optional dependencies, imported only when they are used."""

import importlib
from typing import Any


def require(module: str, extra: str, feature: str) -> Any:
    """Import `module`, or raise an error that names the extra which brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{feature} needs {module}, which could not be imported: pip install 'jaxmc[{extra}]'"
        ) from error
