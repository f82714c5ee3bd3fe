"""Machine code is reused only where it is right, whoever else writes to the cache."""

import importlib.util
import os
import re
import subprocess
import sys

import numba
import numpy as np
import pytest
from numba.core.compiler import CompileResult

from shard_nipype.kernels import cache, compiler
from shard_nipype.kernels.spline import sample_spline

SOURCE = """
from shard_nipype.kernels.compiler import kernel
# Stands for: from shard_nipype.kernels.helper import something

@kernel
def double(x):
    return 2 * x
"""


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    """Imports a kernel anew, as another process would, from an install in `tmp_path`."""
    (tmp_path / "doubling.py").write_text(SOURCE)
    (tmp_path / "helper.py").write_text("")
    monkeypatch.setattr(cache, "_KERNELS", tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))

    def load():
        cache._source_digest.cache_clear()
        spec = importlib.util.spec_from_file_location("doubling", tmp_path / "doubling.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "doubling", module)
        spec.loader.exec_module(module)
        return module.double

    return load


def is_reused(kernel, value=3):
    assert kernel(value) == 2 * value
    return bool(kernel.stats.cache_hits)


def test_code_is_reused_whatever_the_files_times(fresh_kernel, tmp_path):
    assert not is_reused(fresh_kernel())
    os.utime(tmp_path / "doubling.py", (0, 0))  # as container images do
    assert is_reused(fresh_kernel())
    assert not is_reused(fresh_kernel(), 1.25)


def test_code_is_reused_with_a_numba_that_was_not_tried(fresh_kernel, monkeypatch):
    monkeypatch.setattr(cache.numba, "__version__", "9.0.0")
    assert not is_reused(fresh_kernel())
    assert is_reused(fresh_kernel())


def test_a_change_to_an_imported_module_recompiles(fresh_kernel, tmp_path):
    is_reused(fresh_kernel())
    (tmp_path / "helper.py").write_text("# changed")
    assert not is_reused(fresh_kernel())


def test_a_damaged_file_is_replaced(fresh_kernel, tmp_path):
    is_reused(fresh_kernel())
    (stored,) = tmp_path.glob("__pycache__/*.kernel")
    stored.write_bytes(stored.read_bytes()[:-100])
    assert not is_reused(fresh_kernel())
    assert is_reused(fresh_kernel())


def test_an_install_that_cannot_be_written_uses_the_users_cache(fresh_kernel, tmp_path):
    (tmp_path / "__pycache__").write_text("in the way, even for root")
    assert not is_reused(fresh_kernel())
    assert is_reused(fresh_kernel())
    assert len(list(tmp_path.glob("user/shard-nipype/*.kernel"))) == 1


def test_kernels_run_with_nowhere_to_write(fresh_kernel, tmp_path):
    for folder in ("__pycache__", "user"):
        (tmp_path / folder).write_text("in the way")
    assert not is_reused(fresh_kernel())


@pytest.mark.parametrize("private", ["_rebuild", "_reduce"])
def test_kernels_run_if_numbas_private_methods_go(fresh_kernel, monkeypatch, caplog, private):
    cache._warn_once.cache_clear()
    monkeypatch.delattr(CompileResult, private)
    assert not is_reused(fresh_kernel())
    assert not is_reused(fresh_kernel())
    assert caplog.text.count("cannot be kept with Numba") == 1


def test_numba_may_ask_its_cache_in_other_ways(fresh_kernel, caplog):
    cache._warn_once.cache_clear()
    assert fresh_kernel()._cache.load_overload("signature", "context", new="argument") is None
    assert "cannot be kept with Numba" in caplog.text


def test_a_dispatcher_without_a_cache_is_left_alone(caplog):
    cache._warn_once.cache_clear()
    cache.keep_on_disk(object(), is_reused)
    assert "cannot be kept with Numba" in caplog.text


def test_undocumented_options_are_used_only_where_numba_has_them(monkeypatch):
    assert compiler._if_known(_nrt=False, withdrawn=True) == {"_nrt": False}
    monkeypatch.setitem(sys.modules, "numba.core.cpu", None)
    assert compiler._if_known(_nrt=False) == {}


def test_processors_that_compile_at_once_each_keep_their_own_code(tmp_path):
    (tmp_path / "doubling.py").write_text(SOURCE)
    script = "from doubling import double; print(double(3), len(double.stats.cache_hits))"

    def on_both_processors():
        shared = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        processes = [
            subprocess.Popen(
                [sys.executable, "-c", script], cwd=tmp_path, env=env, stdout=subprocess.PIPE
            )
            for env in (shared, shared | {"NUMBA_CPU_NAME": "generic"})
        ]
        return [process.communicate()[0].split() for process in processes]

    assert on_both_processors() == [[b"6", b"0"]] * 2
    assert len(list(tmp_path.glob("cache/*/*.kernel"))) == 2
    assert on_both_processors() == [[b"6", b"1"]] * 2


def test_a_kernel_holds_its_parts_so_that_compiled_and_loaded_code_round_alike():
    fresh = numba.njit(sample_spline.py_func)
    fresh(np.zeros((6, 6, 6), "f4"), np.zeros((3, 1), "f4"), np.zeros((4, 1), "f4"))
    calls = re.findall(r"call .*@(\w+)", fresh.inspect_llvm(fresh.signatures[0]))
    assert any("sample_spline" in name for name in calls)
    assert not [name for name in calls if "cubic" in name]
