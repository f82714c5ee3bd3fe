"""What Python callers may pass, and what they are told."""

import argparse
import json
import logging
import re
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from shard_nipype import InputError, correct, load_settings
from shard_nipype.arguments import naming, without_flags
from shard_nipype.cli import tools
from shard_nipype.cli.options import add_setting_options
from shard_nipype.interfaces import Correct, Denoise
from shard_nipype.io.plan import plan_dataset, plan_files
from shard_nipype.machine import available_cores
from shard_nipype.preprocessing.denoise import denoise
from shard_nipype.preprocessing.gibbs import degibbs
from shard_nipype.simulation.dataset import simulate_dataset
from shard_nipype.simulation.score import score
from shard_nipype.workflows.epoch import init_epoch_wf
from shard_nipype.workflows.scan import init_scan_wf

QUICK = {"method": {"epochs": [{"level": "volume", "fwhm": 3, "lmax": 0}]}}
SERIES = np.random.default_rng(0).normal(100, 5, (8, 6, 10, 10)).astype(np.float32)
MOVED = nib.affines.from_matvec(2 * np.eye(3), [5, 6, 7])


@pytest.fixture
def here(plain_files, monkeypatch):
    monkeypatch.chdir(plain_files)


def small_arguments():
    directions = np.random.default_rng(0).normal(size=(7, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    data = np.ones((8, 8, 8, 7))
    return {"data": data, "affine": MOVED, "bvals": [0] + [1000] * 6, "bvecs": directions}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": np.ones((8, 8, 8))}, "data: has the shape"),
        ({"data": np.ones((8, 8, 8, 7), complex)}, "data: is of the type complex"),
        ({"data": [np.ones((8, 8, 8))] * 7}, "data: is a list of arrays"),
        ({"data": [[1, 2], [3]]}, "data: is not a regular array"),
        ({"data": None}, "data: is missing"),
        ({"data": [np.ones((8, 8, 8, 7))] * 2}, "bvals: has 7 items for 2 runs"),
        ({"data": nib.Nifti1Image(np.ones((8, 8, 8, 7)), np.eye(4))}, "affine: is not that of"),
        ({"affine": np.diag([0, 0, 0, 1])}, "affine: is no usable"),
        ({"affine": MOVED.T}, "affine: .* transposed"),
        ({"affine": None}, "data: is an array without an affine"),
        ({"bvals": [0, 1000]}, "bvals: is not 7"),
        ({"bvals": None}, "bvals: is missing"),
        ({"bvecs": np.ones((7, 2))}, "bvecs: has the shape"),
        ({"mask": np.ones((4, 4, 4))}, "mask: has the shape"),
        ({"field": np.ones((8, 8, 8))}, "metadata: has no PhaseEncodingDirection"),
        ({"reversed_b0": np.ones((8, 9, 8, 2))}, "reversed_b0: has the shape"),
        ({"reversed_b0": np.ones((8, 8, 8))}, "reversed_b0: would not be used.*PhaseEncoding"),
        ({"anat": np.ones((8, 8, 8))}, "anat: is an array without an affine"),
        ({"metadata": [1, 2]}, "metadata: is of the type list"),
        ({"settings": 3}, "settings: is of the type int"),
        ({"settings": {"lmaxx": 2}}, "settings: .*Did you mean lmax"),
        ({"settings": {"lmax": [0, 2, 4]}}, r"settings\.lmax: "),
        ({"settings": {"output_spaces": "anat"}}, "settings: .* Give anat"),
        ({"threads": 0}, "threads: is 0"),
        ({"threads": 1.5}, "threads: is 1.5"),
    ],
)
def test_correct_names_a_bad_argument(changes, message):
    with pytest.raises(InputError, match=f"^{message}") as error:
        correct(**small_arguments() | changes)
    assert " --" not in str(error.value)


def test_correct_takes_what_is_natural(here):
    image, metadata = nib.load("dwi.nii.gz"), json.loads(Path("dwi.json").read_text())
    bvals, bvecs = np.loadtxt("dwi.bval"), np.loadtxt("dwi.bvec")
    lists = image.affine.tolist(), bvals.tolist(), bvecs.T.tolist()
    results = [
        correct(image.dataobj, *lists, metadata=metadata, settings=QUICK, threads=-1),
        correct(image, bvals="dwi.bval", bvecs="dwi.bvec", metadata="dwi.json", settings=QUICK),
        correct("dwi.nii.gz", settings=QUICK),
    ]
    for other in results[1:]:
        np.testing.assert_array_equal(other.series, results[0].series)
    assert np.corrcoef(results[0].series.ravel(), image.get_fdata().ravel())[0, 1] > 0.9


@pytest.mark.parametrize("function", [lambda x, **more: denoise(x, **more)[0], degibbs])
def test_the_slice_functions_take_lists_and_all_cores(function):
    expected = function(SERIES)
    np.testing.assert_array_equal(function(SERIES, threads=-1), expected)
    np.testing.assert_array_equal(function(list(SERIES)), expected)
    for name, value in (("threads", -2), ("acquired_size", 5), ("out", [])):
        with pytest.raises(InputError, match=f"^{name}: "):
            function(SERIES, **{name: value})


def test_interfaces_and_workflows_take_all_cores_and_a_dict(here):
    assert Denoise(num_threads=-1).inputs.num_threads == available_cores()
    with pytest.raises(InputError, match=r"^num_threads: "):
        Denoise(num_threads=0)
    assert Correct(settings={"lmax": 2}).inputs.settings.lmax == (2,)
    (scan,) = plan_dataset("case/bids", {"lmax": 0}, participants="01").scans
    assert {shell.order for shell in scan.shells} == {0}
    assert init_scan_wf(scan, {"lmax": 0}, threads=-1).get_node("load").n_procs == available_cores()


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: load_settings({"lmax": 2}), "config_file"),
        (lambda: plan_dataset(None, None), "bids_dir"),
        (lambda: plan_files("a.nii", ["a.bval", "b.bval"], None, None), "bval"),
        (lambda: init_epoch_wf(index=99), "index"),
        (lambda: simulate_dataset("case", {"seed": 1}), "spec"),
        (lambda: score("nowhere", "out"), "nowhere"),
    ],
)
def test_the_other_functions_name_a_bad_argument(call, name):
    with pytest.raises(InputError, match=f"^{name}: "):
        call()


def test_every_option_of_the_settings_has_a_python_name():
    add_setting_options(parser := argparse.ArgumentParser(add_help=False))
    flags = set(re.findall(r"\[(--[\w-]+)", parser.format_usage())) - {"--config-file"}
    assert len(flags) > 30
    assert [flag for flag in flags if not without_flags(flag).startswith("settings.")] == []


def test_python_is_told_of_arguments_and_a_command_of_flags(here, tmp_path, capsys, caplog):
    scan = plan_files("dwi.nii.gz", None, None, {"metadata": [{"SliceTiming": None}]})
    (warning,) = (each for each in scan.warnings if each.code == "no-slice-timing")
    assert warning.endswith("give it with settings.slice_order.")
    with naming(["mask_file"]):
        logging.getLogger("shard_nipype").warning("%s: give --mask", "a--mask.nii")
    assert caplog.messages[-1] == "a--mask.nii: give the argument mask_file"
    with pytest.raises(InputError, match=r"^settings\.lmax: "):
        Correct(in_file=Path.cwd() / "dwi.nii.gz", settings={"lmax": [0, 2, 2, 2]}).run(
            cwd=tmp_path
        )
    assert tools.main(["correct", "dwi.nii.gz", str(tmp_path / "out"), "--lmax", "0,2,2,2"]) == 2
    assert "error: --lmax: " in capsys.readouterr().err
