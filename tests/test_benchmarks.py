"""The benchmarks that reach into the source still find what they edit or call."""

import importlib
from pathlib import Path

import pytest

from shard_nipype.method import DEFAULT, Method


@pytest.fixture
def benchmark_module(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return importlib.import_module


def test_every_ablation_changes_something(benchmark_module):
    for name, ablation in benchmark_module("ablation").ABLATIONS.items():
        edited = [compile(text, file, "exec") for file, text in ablation.sources().items()]
        assert edited or Method(**ablation.settings) != DEFAULT, name


def test_tuned_numbers_are_found_with_their_uses_and_scaled(benchmark_module):
    numbers = {x.name: x for x in benchmark_module("sensitivity").tuned_numbers()}
    assert "_WINDOW = 10 " in numbers["motion/median_filter.py _WINDOW 5"].source(2)
    assert "motion/runs.py" in dict(numbers["motion/masks.py LEAST_BRAIN_VOXELS 30"].read_at)
    assert not any("EIGHTH_DERIVATIVE" in name for name in numbers)


def test_the_kernels_benchmark_can_call_each_kernel(benchmark_module, monkeypatch, capsys):
    def call_once(task):
        task()
        return 1.0, 1.0

    kernels = benchmark_module("kernels")
    monkeypatch.setattr(kernels, "seconds_per_call", call_once)
    kernels.main()
    assert "normal equations" in capsys.readouterr().out
