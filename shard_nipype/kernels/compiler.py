"""How every kernel is compiled and cached."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

from shard_nipype.kernels.cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Fast arithmetic, but NaN and infinity keep their meaning.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz", "afn"}


def kernel(function: Function) -> Function:
    """Compile on first use, release the GIL, and keep the machine code on disk."""
    compiled: Any = njit(function, nogil=True, fastmath=_FAST_MATH, error_model="numpy")
    if function.__closure__ is None:  # else its source does not determine its code
        compiled._cache = KernelCache(function)
    return cast(Function, compiled)


# Parts of kernels. Without `_nrt=False` they would count references to their arrays.
_PART: dict[str, Any] = {
    "fastmath": True,
    "error_model": "numpy",
    "_nrt": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
part = njit(**_PART)
inlined = njit(forceinline=True, **_PART)
