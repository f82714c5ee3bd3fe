"""Pairs of features, through `correct` on arrays and through `shard correct` on files."""

import json
from itertools import permutations
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from mif_files import as_mif, mrtrix3, table_in
from whole_scans import image, numbers, relative_difference, sidecar, simulate, table

import shard_nipype
from shard_nipype.cli import tools
from shard_nipype.finding import Finding
from shard_nipype.io.carried import find_table
from shard_nipype.io.gradients import fsl_axes
from shard_nipype.io.headers import read_header
from shard_nipype.io.shot_files import TWIST_COLUMNS

# A column is a run. Each feature meets each other and both sources of the field, and is off once.
FIELDS = ("given", "given", "reversed", "reversed")
FEATURES = {
    "screening":  ".xxx",
    "measured":   "x.xx",
    "resolution": "xx.x",
    "anat":       "xxx.",
    "no_shells":  "xx.x",
    "two_runs":   "xxx.",
    "mif":        "x.xx",
    "mask":       ".xxx",
    "phase":      "xxx.",
    "paper":      "x..x",
}  # fmt: skip
# On these scans, a change in the last bit of the data changes the result by about 1e-4, and a
# translation by up to 0.03 mm.
ROUNDING = 1e-3
SCHEDULE = '[method]\nepochs = [{level = "volume", fwhm = 3, lmax = 0}, {fwhm = 2, lmax = 2}]\n'


def test_the_runs_cover_every_pair():
    for one, other in permutations(FEATURES.values(), 2):
        assert ("x", "x") in zip(one, other, strict=True) and "." in one
    for marks in FEATURES.values():
        assert {x for x, mark in zip(FIELDS, marks, strict=True) if mark == "x"} == set(FIELDS)


def read_run(path):
    stem = str(path).removesuffix(".nii.gz")
    tables = stem if Path(f"{stem}.bval").exists() else stem.replace("_part-mag", "")
    return {
        "data": nib.load(path).get_fdata(dtype=np.float32),
        "phase": nib.load(str(path).replace("part-mag", "part-phase")).get_fdata(),
        "bvals": np.loadtxt(f"{tables}.bval"),
        "bvecs": np.loadtxt(f"{tables}.bvec"),
    }, json.loads(Path(f"{stem}.json").read_text())


def arguments_for(on, field, seed):
    # The axes of a .mif are nearest to RAS, so only then do its voxels come in the arrays' order.
    spec = {"layout": "RAS" if "mif" in on else "PSL", "noise": "complex", "tilt": 10, "seed": seed}
    case = (
        simulate(Path("case"), distortion="single", eddy=True, anat="T1w", **spec) / "bids/sub-01"
    )
    (path,) = case.glob("dwi/*part-mag_dwi.nii.gz")
    (run, metadata), affine = read_run(path), nib.load(path).affine
    weighted = np.flatnonzero(run["bvals"])
    if "no_shells" in on:
        shells, shell = np.unique(run["bvals"], return_inverse=True)
        levels = np.log([run["data"][..., shell == x].mean() for x in range(len(shells))])
        run["bvals"] = (run["bvals"] * np.random.default_rng(seed).uniform(0.4, 1, 20)).round()
        run["data"] *= np.exp(np.interp(run["bvals"], shells, levels) - levels[shell])
    if "screening" in on:
        run["data"][..., weighted[2]], run["data"][8:10, 9, 7, weighted[0]] = 0, np.nan
    parts = np.array_split(np.arange(len(run["bvals"])), 1 + ("two_runs" in on))
    given = {name: [values[..., part] for part in parts] for name, values in run.items()}
    given |= {"affine": affine, "metadata": metadata} | ({} if "phase" in on else {"phase": None})
    if field == "given":
        given["field"] = nib.load(next(case.glob("fmap/*fieldmap.nii.gz"))).get_fdata()
    if field == "reversed":
        pair = simulate(Path("pair"), distortion="runs", **spec)
        opposite, _ = read_run(next(pair.glob("bids/sub-01/dwi/*PA_part-mag_dwi.nii.gz")))
        given["reversed_b0"] = opposite["data"][..., opposite["bvals"] == 0]
    if "mask" in on:
        given["mask"] = nib.load("case/truth/sub-01/sub-01_mask.nii.gz").get_fdata() > 0
    if "anat" in on:
        given["anat"] = nib.load(next(case.glob("anat/*T1w.nii.gz")))
    return given


def command_for(given, mif):
    def saved(stem, values, options="-strides -3,1,2"):
        nib.save(nib.Nifti1Image(np.float32(values), given["affine"]), f"{stem}.nii")
        if mif and options:
            mrtrix3(f"mrconvert {stem}.nii {stem}.mif.gz {options}")
        return f"{stem}.mif.gz" if mif else f"{stem}.nii"

    words = []
    for index, data in enumerate(given["data"]):
        stem = "za"[index]  # against the order of their names
        words.append(saved(stem, data, options=""))
        np.savetxt(f"{stem}.bval", given["bvals"][index])
        np.savetxt(f"{stem}.bvec", given["bvecs"][index])
        Path(f"{stem}.json").write_text(json.dumps(given["metadata"]))
        if mif:
            as_mif(words[-1], stem, ["-strides -2,3,-4,1", "-strides 3,-1,2,4"][index])
        if given["phase"]:
            words += ["--phase", saved(f"phase{index}", given["phase"][index])]
    for name in sorted(given.keys() & {"field", "reversed_b0", "mask"}):
        options = "-strides -3,1,2" + " -datatype bit" * (name == "mask")
        words += [f"--{name.replace('_', '-')}", saved(name, given[name], options)]
    return words + (["--anat", given["anat"].get_filename()] if "anat" in given else [])


def as_in_the_mifs(given):
    """MRtrix3 rounds these numbers, and the correction of so small a scan amplifies that."""
    headers = [read_header(f"{stem}.mif.gz") for stem in "za"[: len(given["data"])]]
    rounded = {"affine": headers[0].affine, "bvecs": [find_table(x).vectors.T for x in headers]}
    for name, values in rounded.items():
        np.testing.assert_allclose(values, given[name], atol=1e-5)
    return given | rounded


def assert_same_images(ours, stem):
    for values, name in (
        (ours.series, "desc-preproc_dwi"),
        (ours.coefficients, "desc-shard_mssh"),
    ):
        assert relative_difference(values, image(stem, name).get_fdata()) < ROUNDING
    np.testing.assert_allclose(ours.affine, image(stem).affine, atol=1e-3)
    np.testing.assert_array_equal(ours.mask, image(stem, "desc-brain_mask").get_fdata())
    np.testing.assert_allclose(ours.bvecs.T, np.loadtxt(f"{stem}_desc-preproc_dwi.bvec"), atol=1e-4)
    np.testing.assert_allclose(ours.bvals, np.loadtxt(f"{stem}_desc-preproc_dwi.bval"), rtol=1e-5)


@pytest.mark.parametrize("index", range(len(FIELDS)))
def test_correct_agrees_with_the_command(tmp_path, monkeypatch, request, index):
    monkeypatch.chdir(tmp_path)
    on, field = {name for name, marks in FEATURES.items() if marks[index] == "x"}, FIELDS[index]
    if mif := "mif" in on:
        request.getfixturevalue("mrtrix")
    given = arguments_for(on, field, seed=index)
    lines = {
        "measured": 'output_series = "measured"',
        "resolution": "output_resolution = 5",
        "paper": 'preset = "paper"\nestimate_field = true',
    }
    text = "\n".join([*(line for name, line in lines.items() if name in on), SCHEDULE])
    Path("settings.toml").write_text(text)
    command = command_for(given, mif)
    given = as_in_the_mifs(given) if mif else given
    before = [data.copy() for data in given["data"]]
    ours = shard_nipype.correct(**given, settings="settings.toml")
    np.testing.assert_equal(given["data"], before)

    out = "out.mif" if mif else "out_shard"
    options = ["--config-file", "settings.toml", "--nprocs", "1"]
    assert tools.main(["correct", *command, out, *options]) == 0
    stem = "out_shard/sub-z/dwi/sub-z"
    assert_same_images(ours, stem)
    shots = table(stem)
    at = [int(row["volume"]) for row in shots], [int(row["slices"].split(",")[-1]) for row in shots]
    differences = np.abs(ours.poses[at] - numbers(shots, *TWIST_COLUMNS))
    assert differences[:, :3].max() < 0.05 and differences[:, 3:].max() < 1e-3  # mm and radians
    np.testing.assert_allclose(ours.weights[at], numbers(shots, "weight")[:, 0], atol=1e-3)
    codes = [Finding.of(warning).code for warning in ours.warnings]
    assert codes == [x["Code"] for x in sidecar(stem)["Findings"]]
    (row,) = table(stem, "image_qc")
    assert set(row) - set(ours.quality) == {"warnings"}
    for name, value in ours.quality.items():
        if isinstance(value, str):
            assert row[name].replace("n/a", "") == value
            continue
        stated = float(row[name].replace("n/a", "nan"))
        assert stated == pytest.approx(value, rel=1e-2, abs=1e-4, nan_ok=True), name

    # Each feature has taken effect.
    np.testing.assert_allclose(ours.bvals, np.concatenate(given["bvals"]))
    theirs = image(stem, "desc-preproc_fieldmap").get_fdata()
    assert relative_difference(ours.field, theirs) < ROUNDING
    assert (ours.filled is not None) == ("measured" in on)
    assert np.allclose(nib.affines.voxel_sizes(ours.affine), 5) == ("resolution" in on)
    assert (ours.weights.max(axis=1) == 0).any() or "screening" not in on
    assert (ours.anatomical is not None) == ("anat" in on)
    if ours.anatomical:
        assert_same_images(ours.anatomical, f"{stem}_space-T1w")
    if mif:
        mrtrix3("mrconvert out.mif out.nii -strides 1,2,3,4")
        assert relative_difference(nib.load("out.nii").get_fdata(), ours.series) < ROUNDING
        np.testing.assert_allclose(nib.load("out.nii").affine, ours.affine, atol=1e-3)
        expected = np.column_stack([ours.bvecs @ fsl_axes(ours.affine).T, ours.bvals])
        np.testing.assert_allclose(table_in("out.mif"), expected, atol=1e-4, rtol=1e-5)
