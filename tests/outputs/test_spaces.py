"""The outputs in anatomical space and with other voxels, against the truth and other programs."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from glob import glob
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from bids import BIDSLayout
from bids.layout import Query
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel
from scenes import acquire, at_rest, ball, make_run, scanned, series_of, textured_ball
from scipy import ndimage

import shard_nipype
from shard_nipype.cli.bids import main
from shard_nipype.errors import InputError
from shard_nipype.geometry.acquisition import Acquisition, Grid
from shard_nipype.geometry.output_grid import OutputGrid
from shard_nipype.geometry.poses import about, log_pose
from shard_nipype.geometry.resampling import Image, resample, whole_grid
from shard_nipype.io.config import load_settings
from shard_nipype.method import DEFAULT
from shard_nipype.model.qspace import Coefficients
from shard_nipype.model.solver import reconstruct
from shard_nipype.outliers.weights import Weights
from shard_nipype.outputs.anatomy import align_anatomy, read_anatomy
from shard_nipype.outputs.refit import fit_on_grid
from shard_nipype.simulation.dataset import Simulation, simulate_dataset

SHORT = '[[method.epochs]]\nlevel = "volume"\nfwhm = 3\nlmax = 0\n[[method.epochs]]\nlmax = 2\n'
OWN, ANAT = "sub-01/dwi/sub-01", "sub-01/dwi/sub-01_space-T1w"


def run(case, label, *options):
    plain = ["--denoise-method", "none", "--unringing-method", "none", "--nprocs", "1"]
    config = ["--config-file", str(case / "short.toml")]
    assert (
        main([str(case / "bids"), str(case / label), "participant", *plain, *config, *options]) == 0
    )
    return case / label


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    folder = tmp_path_factory.mktemp("spaces")
    simulate_dataset(folder, Simulation(anat="T1w", motion="mild", distortion="single"))
    (folder / "short.toml").write_text(SHORT)
    return folder


@pytest.fixture(scope="module")
def out(case):
    return run(case, "out", "--output-spaces", "anat")


def load(stem, name="desc-preproc_dwi"):
    return nib.load(f"{stem}_{name}.nii.gz")


def brain(stem):
    return load(stem, "desc-brain_mask").get_fdata() > 0


def transform(out, name="from-dwiref_to-T1w"):
    return out / f"{OWN}_{name}_mode-image_xfm.txt"


def to_anatomy(out):
    """From the other way's file, which holds where each point of the scan is read from."""
    line = transform(out, "from-T1w_to-dwiref").read_text().splitlines()[3]
    numbers, matrix, lps = np.array(line.split()[1:], float), np.eye(4), np.diag([-1, -1, 1, 1])
    matrix[:3, :3], matrix[:3, 3] = numbers[:9].reshape(3, 3), numbers[9:]
    return lps @ matrix @ lps


def moved(image, pose, onto, order=3):
    matrix = np.linalg.solve(pose @ image.affine, onto.affine)
    return ndimage.affine_transform(image.get_fdata(), matrix, 0, onto.shape[:3], order=order)


def tensors(stem):
    """By DIPY: FA and the first axis in the world, as pyAFQ reads the gradients."""
    table = [np.loadtxt(f"{stem}_desc-preproc_dwi.{end}") for end in ("bval", "bvec")]
    image = load(stem)
    assert np.linalg.det(image.affine) < 0  # so that FSL's axes are the voxels'
    model = TensorModel(gradient_table(table[0], bvecs=table[1].T), fit_method="OLS")
    fit = model.fit(image.get_fdata(), mask=brain(stem))
    return fit.fa, fit.evecs[..., 0] @ (image.affine[:3, :3] / image.header.get_zooms()[:3]).T


def test_the_brain_is_found_30_degrees_and_50_mm_away(case, out):
    true = nib.load(case / "truth/sub-01/sub-01_space-T1w_mask.nii.gz")
    theirs = moved(true, np.eye(4), load(out / ANAT), order=1) > 0.5
    assert 2 * (theirs & brain(out / ANAT)).sum() / (theirs.sum() + brain(out / ANAT).sum()) > 0.93
    assert 25 < np.degrees(np.linalg.norm(log_pose(to_anatomy(out))[3:])) < 35
    assert json.loads((out / f"{ANAT}_desc-preproc_dwi.json").read_text())["Warnings"] == []
    assert load(out / ANAT).header.get_zooms()[:3] == (3, 3, 3)
    assert "Alignment with the anatomical image" in (out / "sub-01.html").read_text()


def test_fibres_turn_with_the_brain(out):
    (_, own), (fa, turned) = tensors(out / OWN), tensors(out / ANAT)
    pose, clear = to_anatomy(out), fa > np.quantile(fa[brain(out / ANAT)], 0.85)
    voxels = np.linalg.solve(pose @ load(out / OWN).affine, load(out / ANAT).affine)
    before = own[tuple(np.rint(nib.affines.apply_affine(voxels, np.argwhere(clear))).astype(int).T)]

    def degrees(rotation):
        cosines = np.abs((before @ rotation.T * turned[clear]).sum(axis=1))
        return np.median(np.degrees(np.arccos(cosines.clip(0, 1))))

    assert degrees(pose[:3, :3]) < 6
    assert degrees(np.eye(3)) > 15


def test_mrtrix_reproduces_the_transform_and_the_harmonics(out, mrtrix, tmp_path):
    def call(*words):
        subprocess.run([*map(str, words), "-quiet", "-force"], cwd=tmp_path, check=True)

    for name, source, target in (
        ("from-dwiref_to-T1w", OWN, ANAT),
        ("from-T1w_to-dwiref", ANAT, OWN),
    ):
        call("transformconvert", transform(out, name), "itk_import", "matrix.txt")
        images = [out / f"{stem}_dwiref.nii.gz" for stem in (source, target)]
        sharp = ("-template", images[1], "-interp", "sinc", "-oversample", "1")  # or it blurs
        call("mrtransform", images[0], "-linear", "matrix.txt", *sharp, "moved.nii")
        theirs, ours = (nib.load(x).get_fdata() for x in (tmp_path / "moved.nii", images[1]))
        assert np.corrcoef(theirs[brain(out / target)], ours[brain(out / target)])[0, 1] > 0.97
        call("mrtransform", images[0], "-linear", "matrix.txt", "placed.nii")
        pose = np.linalg.matrix_power(to_anatomy(out), 1 if source == OWN else -1)
        expected = nib.Nifti1Image(nib.load(images[0]).dataobj, pose @ nib.load(images[0]).affine)
        placed = nib.load(tmp_path / "placed.nii")
        np.testing.assert_allclose(
            *(nib.as_closest_canonical(x).affine for x in (placed, expected)), atol=1e-3
        )

    table = np.loadtxt(out / f"{ANAT}_desc-preproc_dwi.b")
    top = table[:, 3] > 1000
    np.savetxt(tmp_path / "directions.txt", table[top, :3])
    call(
        "mrconvert",
        out / f"{ANAT}_desc-shard_mssh.nii.gz",
        "-coord",
        3,
        2,
        "-axes",
        "0,1,2,4",
        "sh.mif",
    )
    call("sh2amp", "sh.mif", "directions.txt", "amplitudes.nii")
    series = load(out / ANAT).get_fdata()[..., top]
    theirs = nib.load(tmp_path / "amplitudes.nii").get_fdata()
    np.testing.assert_allclose(theirs, series, atol=1e-4 * series.max())


def test_qsirecon_finds_what_it_asks_for(out):
    """Its queries and its ingress, as of August 2026."""
    layout = BIDSLayout(out, validate=False, config=["bids", "derivatives"])
    nifti = {"extension": [".nii", ".nii.gz"], "return_type": "file"}
    (dwi,) = layout.get(suffix="dwi", session=Query.OPTIONAL, space=["T1w", "ACPC"], **nifti)
    stem = dwi.removesuffix(".nii.gz")
    assert (layout.get_bval(dwi), layout.get_bvec(dwi)) == (f"{stem}.bval", f"{stem}.bvec")
    for pattern in (f"{stem}.b", f"{stem[:-11]}brain_mask.nii*", f"{stem[:-16]}dwiref.nii*"):
        assert len(glob(pattern)) == 1
    anat = {"datatype": "anat", "session": Query.NONE, "space": [Query.NONE, "ACPC"], **nifti}
    (image,) = layout.get(desc="preproc", suffix=["T1w", "T2w"], **anat)
    (mask,) = layout.get(desc="brain", suffix="mask", **anat)
    assert out / layout.get_metadata(dwi)["SpatialReference"].removeprefix("bids::") == Path(image)
    # It takes the anatomical mask to the series with no transform.
    theirs = moved(nib.load(mask), np.eye(4), nib.load(dwi), order=0) > 0
    assert (theirs ^ brain(out / ANAT)).sum() < 0.05 * theirs.sum()


def test_pyafq_finds_the_series_and_the_image_with_one_filter(out):
    layout = BIDSLayout(out, validate=False, config=["bids", "derivatives"])
    for suffix in ("dwi", "T1w"):
        assert len(layout.get(space="T1w", suffix=suffix, extension=".nii.gz")) == 1


def test_the_bids_validator_accepts_the_anatomical_space(out):
    validate(out)


def validate(out):
    validator = shutil.which("bids-validator-deno", path=Path(sys.executable).parent)
    if not validator:
        pytest.skip("bids-validator-deno is not installed")
    environment = os.environ | {"DENO_NO_UPDATE_CHECK": "1"}
    report = json.loads(
        subprocess.run([validator, out, "--json"], capture_output=True, env=environment).stdout
    )
    assert [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"] == []
    assert {"anat", "dwi"} <= set(report["summary"]["dataTypes"])


def test_an_image_of_something_else_gets_a_warning(case, out):
    anatomy = read_anatomy(case / "bids/sub-01/anat/sub-01_T1w.nii.gz")
    reference, mask = load(out / OWN, "dwiref"), brain(out / OWN).T
    grid = Grid(tuple(slice(0, length) for length in mask.shape), reference.affine)
    acquisition = Acquisition(acquire(make_run().with_volumes([0])).scan, grid)
    means = Coefficients(np.float32(reference.get_fdata().T[None]), (0,))
    blobs = ndimage.gaussian_filter(np.random.default_rng(0).uniform(size=anatomy.values.shape), 3)
    other = replace(anatomy, values=np.float32(blobs - blobs.min()))
    warning, *_ = align_anatomy(acquisition, means, mask, other, "other.nii").warnings
    assert warning.startswith("other.nii agrees poorly")

    slab = replace(anatomy, values=anatomy.values[: int(0.7 * len(anatomy.values))])
    found = align_anatomy(acquisition, means, mask, slab, "slab.nii")
    assert "outside the field of view of slab.nii" in found.warnings[0]
    error = about(np.linalg.solve(found.pose, to_anatomy(out)), grid.points(mask).mean(axis=0))
    assert np.abs(log_pose(error) * np.repeat([1, 50], 3)).max() < 1


@pytest.fixture(scope="module")
def micro(tmp_path_factory):
    folder = tmp_path_factory.mktemp("micro")
    simulate_dataset(folder, Simulation(protocol="micro", anat="T2w", motion="mild"))
    (folder / "short.toml").write_text(SHORT)
    return folder


def test_the_scans_own_space_is_unchanged_and_nothing_is_left_behind(micro):
    measured = "--output-series", "measured"
    out = run(micro, "out", *measured, "--output-spaces", "anat", "--output-resolution", "3")
    series, reference = (load(out / f"{OWN}_space-T2w", x) for x in ("desc-preproc_dwi", "dwiref"))
    assert series.header.get_zooms()[:3] == (3, 3, 3)
    inside = brain(out / f"{OWN}_space-T2w")
    assert np.corrcoef(series.get_fdata()[inside, 0], reference.get_fdata()[inside])[0, 1] > 0.95
    before = {
        path: path.read_bytes()
        for path in out.glob("sub-01/*/*")
        if "fig" not in str(path.parent.name)
    }
    after = set(run(micro, "out", *measured).glob("sub-01/[ad]*/*"))
    assert not [path for path in after if "T2w" in path.name or path.parent.name == "anat"]
    changed = {path.name.rpartition("-")[2] for path in after if before[path] != path.read_bytes()}
    assert changed == {"preproc_dwi.json", "image_qc.tsv", "image_qc.json"}


def test_isotropic_voxels_in_the_scans_own_space_from_files_and_arrays(micro):
    stem = run(micro, "fine", "--output-resolution", "2.5") / OWN
    (path,) = micro.glob("bids/sub-01/dwi/*.nii.gz")
    raw, name = nib.load(path), str(path).removesuffix("nii.gz")
    arrays = raw.get_fdata(), raw.affine, np.loadtxt(f"{name}bval"), np.loadtxt(f"{name}bvec")
    plain = {"denoise_method": "none", "unringing_method": "none", "output_resolution": 2.5}
    result = shard_nipype.correct(
        *arrays,
        metadata=json.loads(Path(f"{name}json").read_text()),
        settings=load_settings(micro / "short.toml", **plain),
    )
    image = load(stem)
    assert image.shape == (32, 35, 26, 20)
    np.testing.assert_allclose(image.affine, result.affine, atol=1e-4)
    assert np.abs(image.get_fdata() - result.series).max() < 2e-3 * result.series.max()
    true = nib.load(micro / "truth/sub-01/sub-01_dwi.nii.gz").slicer[..., 0]
    theirs = moved(true, np.eye(4), image)[result.mask]
    assert np.corrcoef(theirs, result.series[result.mask, 0])[0, 1] > 0.9
    assert list(stem.parents[1].glob("figures/*worst*"))
    with pytest.raises(InputError, match="anatomical space"):
        shard_nipype.correct(*arrays, settings=load_settings(output_spaces="anat"))


def test_crossed_thick_stacks_give_detail_that_neither_has():
    rng, fine = np.random.default_rng(0), acquire(make_run((24, 24, 24)))
    truth, runs = textured_ball(fine, rng), []
    for turn in ((0, 0, 0), (90, 0, 0)):
        run = make_run((24, 24, 8), turn=turn, thickness=6.0)
        affine = np.array(run.affine) @ [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 3, -7], [0, 0, 0, 1]]
        runs.append(replace(run, affine=tuple(map(tuple, affine))))
    thick = acquire(*runs)
    poses, mask = at_rest(thick), ball(thick.grid.shape)
    data = scanned(replace(thick, grid=whole_grid(fine.scan.runs[0])), truth, poses)
    series = series_of(thick, [x + np.float32(rng.normal(0, 0.005, x.shape)) for x in data])
    weights = Weights.initial(thick)
    first = reconstruct(
        series, poses, weights.shots, mask, DEFAULT, orders=truth.orders, iterations=4
    )
    output = OutputGrid.of(thick).respaced(2.0)
    np.testing.assert_allclose(output.head.affine, fine.grid.affine, atol=1e-6)
    fitted = fit_on_grid(series, poses, weights, mask, first, first, output, DEFAULT)
    upsampled = [resample(Image(x, thick.grid.affine), fine.grid, order=3) for x in first.images]
    errors = [
        (x - truth.images)[:, ball(fine.grid.shape)].std() for x in (fitted.images, upsampled)
    ]
    assert errors[0] < 0.75 * errors[1]


@pytest.mark.parametrize("spacing", [2.0, 2.1])
def test_a_grid_across_overlapping_slices_keeps_the_anisotropy_of_a_noisy_scan(spacing):
    rng, shape = np.random.default_rng(0), (28, 28, 24)
    acquisition = acquire(make_run(shape, ((0, 4), (1000, 16)), thickness=4.8))
    truth, poses, mask = textured_ball(acquisition, rng), at_rest(acquisition), ball(shape[::-1])
    (clean,) = scanned(acquisition, truth, poses)
    series = series_of(acquisition, [np.float32(clean + rng.normal(0, 0.1, clean.shape))])
    weights, own = Weights.initial(acquisition), OutputGrid.of(acquisition)
    fit = reconstruct(series, poses, weights.shots, mask, DEFAULT, orders=(0, 2), iterations=2)
    tilted = replace(own, affine=np.array(make_run(shape, turn=(8, -7, 13)).affine))
    output = tilted.respaced(spacing)
    found = fit_on_grid(series, poses, weights, mask, fit, fit, output, DEFAULT).images[2:]
    brain = resample(Image(mask, acquisition.grid.affine), output.head) > 0.9
    true = np.array(
        [resample(Image(x, own.head.affine), output.head, order=3) for x in truth.images]
    )
    found, true = found[:, brain], true[2:, brain]
    assert np.sum(found * true) / np.sum(true**2) == pytest.approx(1, abs=0.08)
