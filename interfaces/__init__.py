"""Nipype interfaces. Those named in `__all__` are public, and imported on first use."""

import importlib
import os
from typing import Any

# Nipype asks a server for its latest version unless this is set before it is imported.
os.environ.setdefault("NIPYPE_NO_ET", "1")

_MODULES = {
    "Correct": "correct",
    "Degibbs": "gibbs",
    "Denoise": "denoise",
    "FindStart": "start",
    "ImportField": "import_field",
    "MotionMetrics": "metrics",
    "Reconstruct": "reconstruct",
    "Register": "register",
    "Unwarp": "unwarp",
    "WeighOutliers": "outliers",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
