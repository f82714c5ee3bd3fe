"""The benchmarks that reach into the source still find what they call."""

import importlib
import re
from pathlib import Path

import pytest

import shard_nipype
from shard_nipype import InputError, load_settings
from shard_nipype.departures import DEPARTURES
from shard_nipype.method import DEFAULT, Method
from shard_nipype.motion import descent
from shard_nipype.scanner.eddy import EddyCurrents


@pytest.fixture
def benchmark_module(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return importlib.import_module


def test_every_departure_has_an_ablation_and_a_place_in_the_source(benchmark_module):
    ablations = benchmark_module("ablation").ABLATIONS
    assert all(Method(**ablation.method) != DEFAULT for ablation in ablations.values())
    assert DEPARTURES.keys() - ablations.keys() == {"late_unringing", "bounded_signal"}
    source = "".join(x.read_text() for x in Path(shard_nipype.__file__).parent.rglob("*.py"))
    asked = set(re.findall(r'\.has\("(\w+)"\)', source))
    assert asked | {part.name for part in EddyCurrents.parts[1:]} == DEPARTURES.keys()


def test_an_ablation_runs_and_shows_what_its_component_gains(benchmark_module, tmp_path, capsys):
    options = ["--only", "shared_anisotropy", "--seeds", "1"]
    benchmark_module("ablation").main([str(tmp_path), *options])
    name, case, errors = capsys.readouterr().out.splitlines()[-1].strip("| ").split(" | ")
    assert (name, case) == ("shared_anisotropy", "few directions")
    assert int(errors.split(";")[0].strip("*")) > 10


def test_an_unknown_component_is_refused():
    with pytest.raises(InputError, match="'lost_sign' is none of"):
        load_settings(method={"without": ["lost_sign"]})


def test_tuned_numbers_are_found_and_scaled_where_they_are_read(benchmark_module):
    numbers = {x.name: x for x in benchmark_module("sensitivity").tuned_numbers()}
    with numbers["constants.py RIDGE 0.0001"].scaled(2):
        assert descent.RIDGE == 2e-4
    assert descent.RIDGE == 1e-4
    assert numbers["scanner/slice_gains.py _HALF_WAVES 4"].constant is None
    assert not any("EIGHTH_DERIVATIVE" in name for name in numbers)


def test_the_kernels_benchmark_can_call_each_kernel(benchmark_module, monkeypatch, capsys):
    def call_once(task):
        task()
        return 1.0, 1.0

    kernels = benchmark_module("kernels")
    monkeypatch.setattr(kernels, "seconds_per_call", call_once)
    kernels.main()
    assert "normal equations" in capsys.readouterr().out
