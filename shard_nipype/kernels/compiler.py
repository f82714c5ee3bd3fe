"""How every kernel is compiled and cached."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

from shard_nipype.kernels.cache import keep_on_disk

Function = TypeVar("Function", bound=Callable[..., Any])

# Fast arithmetic, but NaN and infinity keep their meaning.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz", "afn"}


def kernel(function: Function) -> Function:
    """Compile on first use, release the GIL, and keep the machine code on disk."""
    compiled: Any = njit(function, nogil=True, fastmath=_FAST_MATH, error_model="numpy")
    if function.__closure__ is None:  # else its source does not determine its code
        keep_on_disk(compiled, function)
    return cast(Function, compiled)


def _if_known(**options: Any) -> dict[str, Any]:
    """Those of some undocumented options that this Numba has."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


# Parts of kernels. Without `_nrt=False` they would count references to their arrays. A part that
# is not inlined is linked to whichever copy of it the process has met first, and copies round
# differently: a run that compiles its kernels would not give the numbers of one that loads them.
part = njit(
    fastmath=True,
    error_model="numpy",
    **_if_known(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True),
)
