"""`Denoise`, `Degibbs` and the workflow of a run, on files as users have them."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scenes import acquire, make_run

from shard_nipype.errors import InputError
from shard_nipype.interfaces.denoise import Denoise
from shard_nipype.interfaces.gibbs import Degibbs
from shard_nipype.pipeline import table
from shard_nipype.pipeline.step import run_in_memory, steps_in
from shard_nipype.preprocessing.denoise import denoise
from shard_nipype.preprocessing.gibbs import degibbs
from shard_nipype.settings import Settings

# isort: split

AFFINE = np.array([[0, -2, 0, 9], [2, 0, 0, -4], [0, 0, 3, 1], [0, 0, 0, 1.0]])
STACK_ORDER = {"i": (3, 0, 2, 1), "j": (3, 1, 2, 0), "k": (3, 2, 1, 0)}


def noisy(shape=(12, 11, 10, 14)):
    return np.random.default_rng(0).normal(100, 5, shape).astype(np.float32)


def saved(path, values, dtype=np.float32, affine=AFFINE):
    nib.save(nib.Nifti1Image(values, affine, dtype=dtype), path)
    return path


def loaded(path):
    return nib.load(path).get_fdata(dtype=np.float32)


def report(path):
    return json.loads(Path(path).read_text())


@pytest.mark.parametrize(
    ("name", "dtype", "axis"),
    [("a.nii", np.float32, "i"), ("a.nii.gz", np.int16, "j"), ("a.nii", np.float64, "k")],
)
def test_any_nifti_gives_the_functions_result_on_its_own_grid(tmp_path, name, dtype, axis):
    path = saved(tmp_path / name, noisy(), dtype)
    stack = loaded(path).transpose(STACK_ORDER[axis])
    denoised = Denoise(in_file=path, slice_axis=axis).run(cwd=tmp_path).outputs
    unringed = Degibbs(in_file=path, slice_axis=axis).run(cwd=tmp_path).outputs
    series, sigma = denoise(stack)
    for file, expected in [
        (denoised.out_file, series),
        (denoised.noise_file, sigma[None]),
        (unringed.out_file, degibbs(stack)),
    ]:
        np.testing.assert_allclose(nib.load(file).affine, AFFINE)
        found = loaded(file).reshape(12, 11, 10, -1).transpose(STACK_ORDER[axis])
        assert np.abs(found - expected).mean() < 1e-3


def test_a_phase_in_scanner_units_and_nan_are_understood(tmp_path):
    magnitude, steps = noisy(), np.random.default_rng(1).integers(3000, 3100, noisy().shape)
    phase = steps.astype(np.float32)
    magnitude[1, 2, 3, 4] = phase[4, 3, 2, 1] = np.nan
    files = saved(tmp_path / "m.nii", magnitude), saved(tmp_path / "p.nii", phase)
    before = [file.read_bytes() for file in files]
    outputs = Denoise(in_file=files[0], phase_file=files[1]).run(cwd=tmp_path).outputs
    magnitude[1, 2, 3, 4] = magnitude[4, 3, 2, 1] = 0
    expected, _ = denoise(magnitude.T, phase=(steps.T - 2048) * np.pi / 2048)
    np.testing.assert_allclose(loaded(outputs.out_file).T, expected, atol=0.01)
    assert report(outputs.report_file)["Denoising"] == "complex"
    assert "m.nii: 2 samples are NaN" in report(outputs.report_file)["Warnings"][0]
    assert before == [file.read_bytes() for file in files]


def test_a_step_without_effect_says_so(tmp_path):
    path = saved(tmp_path / "a.nii", noisy((8, 8, 6, 3)))
    assert (
        report(Denoise(in_file=path).run(cwd=tmp_path).outputs.report_file)["Denoising"] == "none"
    )
    assert not report(Degibbs(in_file=path).run(cwd=tmp_path).outputs.report_file)["Unringing"]


def test_a_second_pass_does_not_overwrite_its_input(tmp_path):
    first = Degibbs(in_file=saved(tmp_path / "a.nii", noisy())).run(cwd=tmp_path).outputs.out_file
    before = loaded(first).copy()
    Degibbs(in_file=first).run(cwd=tmp_path)
    np.testing.assert_array_equal(loaded(first), before)


def test_bad_input_names_its_file(tmp_path):
    good = saved(tmp_path / "a.nii", noisy())
    (tmp_path / "text.nii").write_text("text")
    (tmp_path / "text.npy").write_text("text")
    for inputs, message in [
        ({"in_file": tmp_path / "text.nii"}, "text.nii: is not a NIfTI"),
        ({"in_file": tmp_path / "text.npy"}, "text.npy: is not a NumPy"),
        ({"in_file": saved(tmp_path / "5.nii", noisy((4, 4, 4, 4, 2)))}, "5.nii: has the shape"),
        ({"phase_file": good}, "a.nii: is the magnitude itself"),
        ({"phase_file": tmp_path / "text.npy"}, "text.npy: has another format"),
        ({"phase_file": saved(tmp_path / "p.nii", noisy()[1:])}, "p.nii: has the shape"),
    ]:
        with pytest.raises(InputError, match=message):
            Denoise(**{"in_file": good} | inputs).run(cwd=tmp_path)


@pytest.mark.parametrize("interface", [Denoise, Degibbs])
def test_every_trait_is_described(interface):
    for spec in (interface.input_spec(), interface.output_spec()):
        assert all(spec.trait(name).desc for name in spec.copyable_trait_names())


def on_slices(settings):
    """The table's steps between measuring the noise and the start."""
    steps = list(steps_in(table.correction(acquire(make_run()).scan, settings)))
    return steps[2 : [step.name for step in steps].index("start")]


@pytest.mark.parametrize("denoising", ["mppca", "none"])
@pytest.mark.parametrize("unringing", ["kellner", "none"])
def test_the_table_runs_the_steps_that_are_on(denoising, unringing):
    settings = Settings(denoise_method=denoising, unringing_method=unringing, noise_floor="off")
    expected, keep = noisy().T.astype(np.float32), ("runs", "reports", "noise_maps")
    given = {"runs": [expected], "loaded": [expected]}
    found = run_in_memory(on_slices(settings), given, settings, keep=keep)
    expected = denoise(expected)[0] if denoising != "none" else expected
    expected = degibbs(expected) if unringing != "none" else expected
    np.testing.assert_array_equal(found["runs"][0], expected)
    said = {key: value for each in found["reports"] for key, value in each.done.items()}
    assert said.get("Denoising") == ("magnitude" if denoising != "none" else None)
    assert said.get("Unringing") == (True if unringing != "none" else None)
    assert bool(found["noise_maps"]) == (denoising != "none")


def scanned_box(path, rings):
    """Rician volumes of bars, interpolated twice along i; the last ten have a signal of 1.5 σ."""
    rng = np.random.default_rng(0)
    x = np.arange(400)[:, None, None] + rng.integers(0, 10, (40, 5))
    spectrum = np.fft.fft(np.abs(x - 200) < 120, axis=0, norm="forward")[np.r_[:20, -20:0]]
    if not rings:
        spectrum *= np.fft.fftshift(np.hanning(40))[:, None, None]
    noise = rng.normal(size=(2, 40, 40, 5, 20)) / np.sqrt(40)
    kspace = spectrum[..., None] * np.repeat([100, 1.5], 10) + noise[0] + 1j * noise[1]
    filled = np.insert(kspace, [20] * 40, 0, axis=0)
    return saved(path, np.abs(np.fft.ifft(filled, axis=0, norm="forward")))


def test_the_floor_and_the_acquired_size_are_options_that_report(tmp_path):
    path = scanned_box(tmp_path / "a.nii", True)
    plain = Denoise(in_file=path).run(cwd=tmp_path).outputs
    assert not report(plain.report_file)["NoiseFloor"]
    assert loaded(plain.out_file)[25:55, ..., 10:].mean() > 1.8
    step = Denoise(in_file=path, noise_floor="auto", interpolation="auto", label="run.nii.gz")
    outputs = step.run(cwd=tmp_path).outputs
    said = report(outputs.report_file)
    assert loaded(outputs.out_file)[25:55, ..., 10:].mean() == pytest.approx(1.5, rel=0.05)
    assert said["NoiseFloor"] and not said["Warnings"]
    assert said["Figures"]["noise_channels"] == 1
    assert said["Assumptions"][0].startswith("run.nii.gz: its slices of 80 × 40 pixels")
    assert "about 40 × 40" in said["Assumptions"][0]


@pytest.mark.parametrize("rings", [True, False])
def test_auto_unrings_only_what_rings(tmp_path, rings):
    path = scanned_box(tmp_path / "a.nii", rings)
    outputs = Degibbs(in_file=path, method="auto", interpolation="auto").run(cwd=tmp_path).outputs
    said = report(outputs.report_file)
    assert said["Unringing"] == rings == (outputs.out_file != str(path))
    assert ("is skipped" in said["Assumptions"][0]) != rings
    assert (said["Figures"]["ringing"] > 0.4) == rings


def test_by_default_the_slices_reach_the_fit_as_they_are():
    assert not on_slices(Settings())


def test_a_patch_size_asks_for_mppca_as_does_the_papers_preset():
    assert Settings(denoise_patch=5).denoise_method == "mppca"
    assert Settings(denoise_patch=5, denoise_method="none").denoise_method == "none"
    paper = Settings(preset="paper")
    assert paper.denoise_method == "mppca" and paper.unrings_slices and not paper.method.adapts
