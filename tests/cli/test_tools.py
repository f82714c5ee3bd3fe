"""The `shard` command, and the scoring of simulations."""

import json
import shutil
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
from scipy.linalg import expm, logm
from whole_scans import correct, simulate

from shard_nipype.cli.tools import main
from shard_nipype.outputs.status import Status, write_status
from shard_nipype.preprocessing.denoise import denoise
from shard_nipype.preprocessing.gibbs import degibbs
from shard_nipype.simulation.phantom import Phantom
from shard_nipype.simulation.score import score
from shard_nipype.simulation.shots_table import read_runs

AFFINE = np.array([[0, 0, 2.5, -14], [-2, 0, 0, 20], [0, 2, 0, 5], [0, 0, 0, 1.0]])


def shard(*words):
    return main([str(word) for word in words])


def save(path, array, affine=AFFINE):
    nib.save(nib.Nifti1Image(np.asarray(array, np.float32), affine), path)
    return path


def load(path):
    return nib.load(path).get_fdata(dtype=np.float32)


def generator(pose):
    x, y, z = pose[3:]
    return np.array([[0, -z, y, pose[0]], [z, 0, -x, pose[1]], [-y, x, 0, pose[2]], [0, 0, 0, 0]])


def write_shots(path, volumes, slices, poses, weights):
    lines = [["volume", "slices", "t_x", "t_y", "t_z", "r_x", "r_y", "r_z", "weight"]]
    for volume, shot, pose, weight in zip(volumes, slices, poses, weights, strict=True):
        lines.append([volume, ",".join(map(str, shot)), *pose, float(weight)])
    path.write_text("".join("\t".join(map(str, line)) + "\n" for line in lines))


@pytest.fixture
def dwi(tmp_path):
    return save(tmp_path / "dwi.nii.gz", np.random.default_rng(0).normal(50, 2, (10, 11, 12, 8)))


@pytest.fixture(scope="module")
def mssh(tmp_path_factory):
    """A scan's derivatives: a lopsided blob with one tensor-like profile, and slices along j."""
    stem = tmp_path_factory.mktemp("derivatives") / "sub-a"
    i, j, k = np.indices((18, 16, 20))
    blob = 100 * np.exp(-(((i - 9) / 3) ** 2) - ((j - 7) / 2.5) ** 2 - ((k - 10) / 3.5) ** 2)
    profile = np.array([[4, 0, 0, 0, 0, 0], [2, 0.3, -0.2, 0.5, 0.1, -0.4]])
    save(f"{stem}_desc-shard_mssh.nii.gz", blob[..., None, None] * profile)
    save(f"{stem}_desc-brain_mask.nii.gz", blob > 10)
    directions = np.random.default_rng(0).normal(size=(3, 7))
    np.savetxt(f"{stem}_desc-preproc_dwi.bvec", directions / np.linalg.norm(directions, axis=0))
    np.savetxt(f"{stem}_desc-preproc_dwi.bval", [[0, 1000, 1000, 995, 1005, 1000, 1000]])
    sidecar = json.dumps({"Shells": [0, 1000], "Orders": [0, 2]})
    for name in ("shard_mssh", "preproc_dwi"):
        stem.with_name(f"sub-a_desc-{name}.json").write_text(sidecar)
    poses = np.random.default_rng(1).normal(size=(28, 6)) * [0.5, 0.5, 0.5, 0.04, 0.04, 0.04]
    slices = [list(range(first, 16, 4)) for first in (0, 2, 1, 3)] * 7
    table = stem.with_name("sub-a_desc-shots_timeseries.tsv")
    write_shots(table, np.arange(28) // 4, slices, poses - poses.mean(axis=0), np.arange(28) != 9)
    return stem.with_name("sub-a_desc-shard_mssh.nii.gz")


def test_help_and_denoising_import_nothing_heavy(dwi):
    def imported(*words):
        code = "import sys; from shard_nipype.cli.tools import main; main(); print(*sys.modules)"
        done = subprocess.run([sys.executable, "-c", code, *words], capture_output=True, text=True)
        return set(done.stdout.splitlines()[-1].split())

    modules = imported("simulate", "--help")
    assert "argparse" in modules and not modules & {"numpy", "nipype", "pydantic"}
    modules = imported("denoise", dwi, dwi.with_name("out.nii"))
    assert "numpy" in modules and not modules & {"nipype", "numba", "bids", "matplotlib"}


def test_denoise_reads_phase_in_scanner_units_and_drops_nan(dwi, tmp_path):
    magnitude = load(dwi)
    units = np.broadcast_to(
        np.linspace(-4096, 4095, 10).round().reshape(10, 1, 1, 1), magnitude.shape
    )
    magnitude[1, 2, 3, 4] = np.nan
    save(dwi, magnitude)
    out, noise = tmp_path / "new/out.nii.gz", tmp_path / "noise.nii"
    assert (
        shard("denoise", dwi, out, "--phase", save(tmp_path / "p.nii", units), "--noise-map", noise)
        == 0
    )
    expected = denoise(np.nan_to_num(magnitude.T), phase=np.float32(units.T * np.pi / 4096))
    np.testing.assert_allclose(load(out), expected[0].T, atol=0.01)
    np.testing.assert_allclose(load(noise), expected[1].T, atol=0.01)
    np.testing.assert_allclose(nib.load(out).affine, AFFINE)


@pytest.mark.parametrize("stated_by", ["option", "sidecar", "header"])
def test_degibbs_finds_the_slice_axis_even_after_denoising(dwi, tmp_path, stated_by):
    if stated_by == "sidecar":
        (tmp_path / "dwi.json").write_text('{"SliceEncodingDirection": "i-"}')
    if stated_by == "header":
        image = nib.Nifti1Image(load(dwi), AFFINE)
        image.header.set_dim_info(slice=0)
        nib.save(image, dwi)
    option = ["--slice-axis", "i"] if stated_by == "option" else []
    assert shard("denoise", dwi, tmp_path / "a.nii", *option) == 0
    assert shard("degibbs", tmp_path / "a.nii", tmp_path / "b.nii") == 0
    before, after = (load(tmp_path / name).transpose(3, 0, 2, 1) for name in ("a.nii", "b.nii"))
    np.testing.assert_array_equal(after, degibbs(np.ascontiguousarray(before)))


def test_degibbs_takes_one_volume_and_mentions_partial_fourier(dwi, tmp_path, capsys):
    save(dwi, load(dwi)[..., 0])
    (tmp_path / "dwi.json").write_text('{"PartialFourier": 0.75}')
    assert shard("degibbs", dwi, tmp_path / "out.nii") == 0
    assert load(tmp_path / "out.nii").shape == (10, 11, 12)
    assert "partial Fourier (0.75)" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("denoise dwi.nii.gz dwi.nii.gz", 2, "is also an input"),
        ("degibbs link.nii.gz dwi.nii.gz", 2, "is also an input"),
        ("denoise dwi.nii.gz o.nii --noise-map o.nii", 2, "another output"),
        ("denoise dwi.nii.gz o.mgz", 2, ".nii.gz"),
        ("denoise dwi.nii.gz o.nii --patch-size 1", 2, "too small"),
        ("denoise absent.nii o.nii", 1, "absent.nii"),
        ("denoise thin.nii o.nii", 1, "has 1 volume,"),
        ("denoise dwi.nii.gz o.nii --phase thin.nii", 1, "has the shape"),
        ("denoise dwi.nii.gz o.nii --phase link.nii.gz", 1, "magnitude itself"),
        ("degibbs thin.nii o.nii", 1, "4 × 12 pixels"),
        ("degibbs dwi.nii.gz thin.nii/o.nii", 1, "cannot be written"),
        ("topup-field dwi.nii.gz thin.nii o.nii", 1, "topup's coefficients"),
        ("resample dwi.nii.gz o.nii --grad absent.b", 1, "dwi.json"),
        ("simulate case --snr -1", 2, "--snr"),
        ("simulate case --from-derivatives x --eddy", 2, "eddy"),
        ("simulate case --motion-from x", 2, "--from-derivatives"),
        ("simulate case --from-derivatives dwi.nii.gz", 1, "_desc-shard_mssh"),
        ("score . .", 1, "holds no truth"),
    ],
)
def test_a_refusal_is_one_line_and_writes_nothing(
    dwi, tmp_path, monkeypatch, capsys, words, status, message
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "link.nii.gz").symlink_to(dwi)
    save(tmp_path / "thin.nii", np.ones((4, 12, 12)))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert shard(*words.split()) == status
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_an_unknown_command_is_a_wrong_call():
    assert (shard(), shard("polish"), shard("--help")) == (2, 2, 0)


def test_a_failed_write_keeps_the_earlier_output(dwi, tmp_path, monkeypatch):
    def fail(path, *_, **__):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("shard_nipype.outputs.plain_series.write_parts", fail)
    (tmp_path / "out.nii").write_text("earlier")
    assert shard("degibbs", dwi, tmp_path / "out.nii") == 1
    assert (tmp_path / "out.nii").read_text() == "earlier"
    assert len(list(tmp_path.iterdir())) == 2


def test_topup_field_reproduces_topup(test_data, tmp_path):
    (coefficients,), field = test_data.glob("topup/*coef*"), test_data / "topup/topup_field.nii.gz"
    assert shard("topup-field", coefficients, field, tmp_path / "hz.nii") == 0
    np.testing.assert_allclose(load(tmp_path / "hz.nii"), load(field), atol=0.001)


def test_resample_agrees_with_sh2amp_in_both_formats(mssh, mrtrix, tmp_path):
    fsl = [mssh.with_name(f"sub-a_desc-preproc_dwi.{end}") for end in ("bvec", "bval")]
    assert shard("resample", mssh, tmp_path / "fsl.nii", "--fslgrad", *fsl) == 0
    export = ["mrinfo", "-quiet", "fsl.nii", "-fslgrad", *fsl, "-export_grad_mrtrix", "all.b"]
    subprocess.run(export, cwd=tmp_path, check=True)
    assert shard("resample", mssh, tmp_path / "mrtrix.nii", "--grad", tmp_path / "all.b") == 0
    assert shard("resample", mssh, tmp_path / "out.mif", "--fslgrad", *fsl) == 0
    back = ["mrconvert", "-quiet", "out.mif", "mif.nii", "-export_grad_mrtrix", "mif.b"]
    subprocess.run(back, cwd=tmp_path, check=True)
    weighted = (np.loadtxt(tmp_path / name)[1:] for name in ("mif.b", "all.b"))
    np.testing.assert_allclose(*weighted, atol=1e-3)
    np.savetxt(tmp_path / "shell.b", np.loadtxt(tmp_path / "all.b")[1:])
    save(tmp_path / "sh.nii", load(mssh)[..., 1, :])
    subprocess.run(
        ["sh2amp", "-quiet", "sh.nii", "shell.b", "theirs.nii"], cwd=tmp_path, check=True
    )
    theirs = nib.as_closest_canonical(nib.load(tmp_path / "theirs.nii")).get_fdata()
    for name in ("fsl.nii", "mrtrix.nii", "mif.nii"):
        ours = nib.as_closest_canonical(nib.load(tmp_path / name)).get_fdata()
        np.testing.assert_allclose(ours[..., 1:], theirs, atol=1e-3)
        assert ours[..., 0].max() == pytest.approx(400 / np.sqrt(4 * np.pi))


@pytest.mark.parametrize(
    ("row", "message"), [("1 0 0 1200", "b=0, 1000"), ("0 0 0 1000", "no direction")]
)
def test_resample_refuses_what_the_shells_do_not_hold(mssh, tmp_path, capsys, row, message):
    (tmp_path / "table.b").write_text(f"0 0 0 0\n{row}\n")
    assert shard("resample", mssh, tmp_path / "out.nii", "--grad", tmp_path / "table.b") == 1
    assert message in capsys.readouterr().err


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    folder = tmp_path_factory.mktemp("case")
    assert (
        shard("simulate", folder, "--protocol", "micro", "--motion", "severe", "--layout", "PSL")
        == 0
    )
    return folder


def perfect_output(case, out, offset=(0,) * 6, bias=0.0, wobble=(0,) * 6):
    """The truth as derivatives, in a frame moved by `offset`; `wobble` is ± in alternate shots."""
    stem, frame = out / "sub-01/dwi/sub-01", expm(generator(offset))
    stem.parent.mkdir(parents=True)
    shots = read_runs(case / "truth/sub-01/sub-01_shots.tsv")
    signs = (-1.0) ** np.cumsum(shots.brain)
    found = [
        logm(frame @ expm(sign * generator(wobble)) @ expm(generator(pose))).real
        for sign, pose in zip(signs, shots.poses, strict=True)
    ]
    poses = np.array(found)[:, [0, 1, 2, 2, 0, 1], [3, 3, 3, 1, 2, 0]]
    table = stem.with_name("sub-01_desc-shots_timeseries.tsv")
    write_shots(table, shots.volumes, shots.slices, poses, ~shots.rejected)
    raw = case / "bids/sub-01/dwi/sub-01_dwi"
    bvalues, vectors = (
        np.loadtxt(shutil.copy(f"{raw}.{e}", f"{stem}_desc-preproc_dwi.{e}"))
        for e in ("bval", "bvec")
    )
    if (case / "truth/sub-01/phantom.npz").exists():
        image, head = nib.load(f"{raw}.nii.gz"), Phantom.load(case / "truth/sub-01/phantom.npz")
        back = np.linalg.inv(frame) @ image.affine
        points = nib.affines.apply_affine(back, np.moveaxis(np.indices(image.shape[:3]), 0, -1))
        vectors[0] *= -np.sign(np.linalg.det(back))
        directions = (back[:3, :3] / 4 @ vectors).T
        series = np.stack(
            [head.signal(points, *row) for row in zip(bvalues, directions, strict=True)], -1
        )
    else:
        image = nib.load(case / "truth/sub-01/sub-01_dwi.nii.gz")
        series = image.get_fdata()
    save(f"{stem}_desc-preproc_dwi.nii.gz", series + bias, image.affine)
    return table


def test_a_rigid_offset_costs_nothing(case, tmp_path, capsys):
    perfect_output(case, tmp_path, offset=(2, -1, 1, 0.1, 0.05, -0.2))
    assert shard("score", case, tmp_path, "--json") == 0
    result = json.loads(capsys.readouterr().out)
    assert (
        max(result[key] for key in ("translation_mm", "rotation_degrees", "signal_percent")) < 2e-3
    )
    assert (result["dropouts_rejected"], result["clean_rejected"]) == (1, 0)
    raw, still, mask = (
        load(case / name)
        for name in (
            "bids/sub-01/dwi/sub-01_dwi.nii.gz",
            "truth/sub-01/sub-01_dwi.nii.gz",
            "truth/sub-01/sub-01_mask.nii.gz",
        )
    )
    expected = 100 * np.sqrt(np.mean((raw - still)[mask > 0] ** 2)) / still[mask > 0, 0].mean()
    assert result["uncorrected_percent"] == pytest.approx(expected, rel=1e-3)


def test_known_errors_are_measured(case, tmp_path, capsys):
    mean_b0 = json.loads((case / "truth/sub-01/truth.json").read_text())["mean_b0"]
    perfect_output(case, tmp_path / "a", bias=0.03 * mean_b0, wobble=(0.3, 0.3, 0.3, 0, 0, 0))
    assert shard("score", case, tmp_path / "a") == 0
    words = capsys.readouterr().out
    assert (
        "0.30 mm and 0.00°" in words and "is 3.00%" in words and "100.0% of the dropouts" in words
    )
    perfect_output(case, tmp_path / "b", wobble=(0, 0, 0, *np.radians([0.5] * 3)))
    assert score(case, tmp_path / "b")["rotation_degrees"] == pytest.approx(0.5, rel=1e-3)


def test_a_result_that_no_longer_counts_is_not_scored(case, tmp_path):
    perfect_output(case, tmp_path)
    write_status(tmp_path, Status("sub-01", "01", None, "done"))
    assert list(score(case, tmp_path)["scans"]) == ["sub-01"]
    write_status(tmp_path, Status("sub-01", "01", None, "failed"))
    assert shard("score", case, tmp_path) == 1


def test_an_output_of_other_data_is_not_scored(case, tmp_path, capsys):
    assert shard("score", case, tmp_path) == 1
    table = perfect_output(case, tmp_path)
    table.write_text("".join(table.read_text().splitlines(keepends=True)[:-1]))
    assert shard("score", case, tmp_path) == 1
    first, second = capsys.readouterr().err.splitlines()
    assert "no corrected series" in first and "not the 320 simulated" in second


def test_an_output_of_another_simulation_is_not_scored(tmp_path, capsys):
    cases = {"own": {}, "seed": {"seed": 2}, "motion": {"motion": "mild"}, "more": {"subjects": 2}}
    for name, options in cases.items():
        simulate(tmp_path / name, **options)
    correct(tmp_path / "own/bids", tmp_path / "out", method={"epochs": [{"level": "volume"}]})
    statuses = {name: shard("score", tmp_path / name, tmp_path / "out") for name in cases}
    assert statuses == {"own": 0, "seed": 1, "motion": 1, "more": 0}
    assert capsys.readouterr().err.count("another seed or other options") == 2


def test_derivatives_are_imaged_at_borrowed_poses(mssh, tmp_path):
    """The product's forward model against SciPy's splines, on the derivatives' own grid."""
    from shard_nipype.simulation.derived_head import DerivedHead

    table, case = mssh.with_name("sub-a_desc-shots_timeseries.tsv"), tmp_path / "case"
    options = ["--motion-from", table, "--snr", "inf", "--thickness", 0.01]
    assert shard("simulate", case, "--from-derivatives", mssh, *options) == 0
    image = nib.load(case / "bids/sub-01/dwi/sub-01_dwi.nii.gz")
    np.testing.assert_allclose(image.affine, AFFINE, atol=1e-5)
    given, shots = read_runs(table), read_runs(case / "truth/sub-01/sub-01_shots.tsv")
    np.testing.assert_allclose(shots.poses, given.poses, atol=1e-6)
    assert shots.slices == given.slices and np.flatnonzero(shots.rejected).tolist() == [9]

    head = DerivedHead.load(case / "truth/sub-01/derived.npz")
    vectors = np.loadtxt(mssh.with_name("sub-a_desc-preproc_dwi.bvec"))
    directions = (AFFINE[:3, :3] / [2, 2, 2.5] @ vectors).T
    grid = np.moveaxis(np.indices(image.shape[:3]), 0, -1)
    for row, (volume, slices) in enumerate(zip(shots.volumes, shots.slices, strict=True)):
        pose = expm(generator(shots.poses[row]))
        points = nib.affines.apply_affine(pose @ AFFINE, grid[:, slices])
        expected = head.signal(points, 1000 * (volume > 0), pose[:3, :3] @ directions[volume])
        error = np.abs(image.get_fdata()[..., volume][:, slices] - expected).max()
        assert error > 5 if shots.rejected[row] else error < 0.1

    perfect_output(case, tmp_path / "out")
    result = score(case, tmp_path / "out")
    assert result["signal_percent"] < 1e-3 < 1 < result["uncorrected_percent"]


@pytest.mark.parametrize(
    ("tool", "done"), [("denoise", "denoised"), ("degibbs", "cleared of Gibbs ringing")]
)
def test_interpolated_slices_are_found_and_said(tmp_path, capsys, tool, done):
    from scipy.signal import resample

    from shard_nipype.preprocessing.denoise import denoise
    from shard_nipype.preprocessing.gibbs import degibbs

    series = resample(np.random.default_rng(0).normal(100, 5, (24, 24, 3, 8)), 48, axis=0)
    nib.save(nib.Nifti1Image(series := np.float32(series), np.eye(4)), tmp_path / "in.nii")
    main([tool, str(tmp_path / "in.nii"), str(tmp_path / "out.nii"), "--nthreads", "1"])
    assert (
        f"about 24 × 24, as when a scanner interpolates, so it is {done}" in capsys.readouterr().err
    )
    size = {"acquired_size": (24, 24)}
    expected = denoise(series.T, **size)[0] if tool == "denoise" else degibbs(series.T, **size)
    np.testing.assert_allclose(nib.load(tmp_path / "out.nii").get_fdata().T, expected, atol=0.01)
