"""Makes a run independent of the home folder, the current folder and the network."""

import contextlib
import ctypes
import gc
import os
import platform
from collections.abc import Iterator
from pathlib import Path

from shard_nipype.cluster.logs import drop_foreign_handlers

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -2, -4, -8  # from glibc's malloc.h


def limit_library_threads() -> None:
    """Call before NumPy is imported. Steps bring their own threads, so BLAS needs no pool."""
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """Imports make many objects and no garbage, yet each collection would go through them all."""
    gc.disable()
    try:
        yield
        gc.freeze()
    finally:
        gc.enable()


def keep_freed_memory() -> None:
    """Keeps freed memory for reuse: steps allocate similar large arrays, and new pages are slow."""
    if platform.libc_ver()[0] == "glibc":
        options = ctypes.CDLL(None).mallopt
        options(_M_MMAP_MAX, 0)
        options(_M_ARENA_MAX, 1)  # or each thread would keep its own, and map large arrays anew
        options(_M_TRIM_THRESHOLD, 2**31 - 1)
        options(_M_TOP_PAD, 2**26)


def return_freed_memory() -> None:
    """Give back to the system what `keep_freed_memory` has kept so far."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def shared_cache(out_dir: Path) -> Path:
    return out_dir / ".cache"


def provide_caches(out_dir: Path) -> None:
    """With no home to write to, keep kernels where every job finds them again."""
    home = Path(os.path.expanduser("~"))
    cache = Path(os.environ.get("XDG_CACHE_HOME") or home / ".cache")
    if not _can_write(cache):
        os.environ["XDG_CACHE_HOME"] = str(shared_cache(out_dir))


def load_nipype() -> None:
    """Imports Nipype without its version check, the user's nipype.cfg or its terminal output."""
    here = Path(__file__).parent
    os.environ.update(NIPYPE_NO_ET="1", NIPYPE_CONFIG_DIR=str(here))
    with contextlib.chdir(here) if _can_return() else contextlib.nullcontext():
        import nipype  # noqa: F401
    drop_foreign_handlers()


def _can_return() -> bool:
    """A container's user may have no right to the folder that it starts in."""
    try:
        if os.access(os.getcwd(), os.X_OK):
            return True
    except OSError:
        pass
    os.chdir(Path(__file__).parent)
    return False


def _can_write(folder: Path) -> bool:
    """A missing home is not made: inside a container it would vanish with the job."""
    existing = folder if os.path.exists(folder) else folder.parent
    return folder.is_absolute() and os.access(existing, os.W_OK | os.X_OK)
