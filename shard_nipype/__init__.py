"""Slice-to-volume motion correction of diffusion MRI.

The public names are listed in `docs/reference.md`; every other name is private.
"""

import importlib
from typing import Any

__version__ = "0.3.0"

_MODULES = {"correct": "pipeline.arrays", "load_settings": "io.config", "InputError": "errors"}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    """Imports a public name on first use, so that `--help` need not wait for NumPy and Numba."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
