import subprocess

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from shard_nipype.errors import InputError
from shard_nipype.preprocessing.denoise import denoise, patch_shape
from shard_nipype.preprocessing.eigen import Spectra
from shard_nipype.preprocessing.mppca import denoise_patches
from shard_nipype.preprocessing.phase import real_part


def series(shape=(40, 8, 16, 18), level=20.0, seed=0):
    """A smooth series of rank three, and the same with noise of σ = 1."""
    rng = np.random.default_rng(seed)
    maps = ndimage.gaussian_filter(rng.normal(size=(3, *shape[1:])), (0, 1.5, 1.5, 1.5))
    maps = 0.1 * maps / maps.std() + np.array([1, 0, 0]).reshape(3, 1, 1, 1)
    clean = level * np.tensordot(rng.uniform([0.7, -1, -1], 1, (shape[0], 3)), maps, 1)
    return clean.astype(np.float32), (clean + rng.normal(size=shape)).astype(np.float32)


def rms(values):
    return np.sqrt(np.mean(np.square(values, dtype=float)))


@pytest.mark.parametrize("values", [np.arange(4.0), np.arange(70.0) ** 2, [0, 0, 1, 1, 5, 5, 5.0]])
def test_spectrum_against_known_eigenvalues(values):
    n = len(values)
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]
    matrices, counts = (
        np.float32([rotation * values @ rotation.T, np.diag(values)]),
        np.array([2, 3]),
    )
    spectra, tolerance = Spectra(matrices.copy()), 1e-5 * values[-1]
    np.testing.assert_allclose(spectra.values, [values, values], atol=tolerance)
    for matrix, rows, count in zip(matrices, spectra.leading_vectors(counts), counts, strict=True):
        vectors = rows[:count]
        assert not rows[count:].any()
        np.testing.assert_allclose(vectors @ vectors.T, np.eye(count), atol=1e-5)
        np.testing.assert_allclose(
            vectors @ matrix @ vectors.T, np.diag(values[-count:]), atol=tolerance
        )


@pytest.mark.parametrize("shape", [(125, 60), (60, 125), (343, 300)])
@pytest.mark.parametrize("rank", [0, 7])
def test_a_patch_gives_its_rank_and_noise(shape, rank):
    rng = np.random.default_rng(rank)
    clean = 500 + 5 * rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))
    estimate = denoise_patches((clean + 3 * rng.normal(size=(1, *shape))).astype(np.float32))
    assert rank <= estimate.rank[0] <= rank + 2
    assert estimate.sigma[0] == pytest.approx(3, rel=0.04)
    assert rms(estimate.signal - clean) < 1.5


@pytest.mark.parametrize(
    "shape", [(40, 8, 16, 18), (40, 1, 30, 30), (40, 2, 3, 40), (140, 3, 4, 5)]
)
def test_noise_is_found_and_removed_in_any_shape(shape):
    clean, noisy = series(shape)
    out, sigma = denoise(noisy)
    assert np.median(sigma) == pytest.approx(1, rel=0.04)
    assert rms(out - clean) < 0.36


@pytest.mark.parametrize("volumes", [1, 2, 3, 4, 5, 7, 13])
def test_few_volumes_are_never_made_worse(volumes):
    clean, noisy = series((volumes, 6, 14, 14))
    out, sigma = denoise(noisy)
    if volumes < 4:
        np.testing.assert_allclose(out, noisy, rtol=1e-5)
        assert not sigma.any()
    else:
        assert rms(out - clean) <= rms(noisy - clean)
        assert np.median(sigma) == pytest.approx(1, rel=0.12)


def test_a_signal_of_full_rank_is_kept():
    rng = np.random.default_rng(0)
    spread = 3.0 ** np.arange(7).reshape(7, 1, 1, 1)
    signal = (5000 + spread * rng.normal(size=(7, 6, 9, 9))).astype(np.float32)
    np.testing.assert_allclose(denoise(signal)[0], signal, atol=0.01)


@pytest.mark.parametrize("scale", [2.0**-60, 2.0**-14, 2.0**23, 2.0**60])
@pytest.mark.parametrize("with_phase", [False, True])
def test_the_intensity_scale_does_not_matter(scale, with_phase):
    noisy = series((20, 5, 12, 12))[1]
    phase = (
        np.random.default_rng(1).normal(1, 0.05, noisy.shape).astype("f") if with_phase else None
    )
    for plain, scaled in zip(
        denoise(noisy, phase=phase), denoise(noisy * scale, phase=phase), strict=True
    ):
        np.testing.assert_allclose(scaled / scale, plain, rtol=1e-4)


def test_threads_and_working_in_place_change_nothing():
    noisy = series()[1]
    expected = denoise(noisy)
    for found, wanted in zip(denoise(noisy, out=noisy, threads=2), expected, strict=True):
        np.testing.assert_array_equal(found, wanted)


@pytest.mark.parametrize("gap", ["background", "slices", "volume", "scattered"])
def test_zeros_stay_and_do_not_bias_the_noise(gap):
    clean, noisy = series()
    where = {
        "background": np.broadcast_to(np.hypot(*np.ogrid[-8:8, -9:9]) > 6, noisy.shape),
        "slices": np.s_[[3, 3, 9, 20], [0, 4, 4, 5]],
        "volume": np.s_[7],
        "scattered": np.random.default_rng(0).random(noisy.shape) < 0.03,
    }[gap]
    noisy[where] = 0
    out, sigma = denoise(noisy)
    np.testing.assert_array_equal(out == 0, noisy == 0)
    np.testing.assert_array_equal(sigma > 0, noisy.any(axis=0))
    assert np.median(sigma[sigma > 0]) == pytest.approx(1, rel=0.06)
    assert rms((out - clean)[noisy != 0]) < 0.45


@pytest.mark.parametrize("value", [0.0, 7.0])
def test_a_constant_series_stays(value):
    flat = np.full((9, 5, 6, 6), value, np.float32)
    for phase in (None, np.ones_like(flat)):
        out, sigma = denoise(flat, phase=phase)
        np.testing.assert_allclose(out, flat, rtol=1e-5)
        assert sigma.max() < 1e-4


@pytest.mark.parametrize("level", [1.5, 20.0])
def test_a_dropout_keeps_its_depth_and_stays_in_its_slice(level):
    """Even where it is weaker than the noise."""
    clean, noisy = series((40, 6, 32, 32), level)
    loss = 0.6 * clean[11, 3]
    noisy[11, 3] -= loss
    change = (denoise(noisy)[0] - noisy).mean(axis=(2, 3))
    assert np.abs(change).max() < 0.05 * loss.mean()


def as_complex(signal, phase, seed=0):
    noise = np.random.default_rng(seed).normal(size=(2, *signal.shape))
    value = signal * np.exp(1j * phase) + noise[0] + 1j * noise[1]
    return np.abs(value).astype(np.float32), np.angle(value).astype(np.float32)


@pytest.mark.parametrize("level", [0.0, 1.0, 30.0])
@pytest.mark.parametrize("ramp", [0.0, 2.0])
@pytest.mark.parametrize("rows", [48, 101])
def test_removing_the_phase_leaves_noise_of_zero_mean(level, ramp, rows):
    y, x = np.ogrid[:rows, :40]
    phase = ramp * (y - 0.3 * x) + 1.5 * np.sin(x / 13 + y / 17)
    real = real_part(*as_complex(np.full((12, rows, 40), level), phase))
    assert real.mean() == pytest.approx(level, abs=0.03, rel=0.005)
    assert real.std() == pytest.approx(1, abs=0.03)


def test_a_rough_phase_costs_no_signal():
    y, x = np.ogrid[-24:24, -24:24]
    signal = np.tile(10.0 * (np.hypot(x, y) < 16), (6, 1, 1))
    phase = 5 * np.exp(-(x**2 + y**2) / 20) + 2.5 * (x > 8)
    real = real_part(*as_complex(signal, phase))
    assert real[:, 19:29, 19:29].mean() == pytest.approx(10, rel=0.02)
    assert real[:, 18:30, 31:35].mean() == pytest.approx(10, rel=0.02)


def test_complex_denoising_removes_the_noise_floor():
    clean = series((30, 5, 32, 32), level=1.5)[0]
    phase = np.random.default_rng(0).uniform(0, 6, (30, 5, 1, 1)) + 0.2 * np.arange(32)
    magnitude, angle = as_complex(clean, phase)
    out, sigma = denoise(magnitude, phase=angle)
    assert magnitude.mean() > 1.3 * clean.mean()
    assert out.mean() == pytest.approx(clean.mean(), rel=0.02)
    assert np.median(sigma) == pytest.approx(1, rel=0.04)


def test_a_weak_signal_among_strong_ones_keeps_its_mean():
    rng = np.random.default_rng(0)
    strong = ndimage.gaussian_filter(rng.normal(size=(30, 5, 40, 40)), (0, 0.5, 0.5, 0.5))
    clean = np.concatenate([20 + 10 * strong, np.full((30, 5, 40, 40), 0.5)])
    noisy = (clean + rng.normal(size=clean.shape)).astype(np.float32)
    assert denoise(noisy)[0][30:].mean() == pytest.approx(0.5, rel=0.02)


def test_patch_sizes():
    assert patch_shape((300, 64, 100, 100)) == (7, 7, 7)
    assert patch_shape((100, 64, 100, 100)) == (5, 5, 5)
    assert patch_shape((100, 64, 100, 100), 9) == (9, 9, 9)
    with pytest.raises(InputError, match="too small"):
        patch_shape((100, 64, 100, 100), 1)


def test_agrees_with_dwidenoise_on_a_real_scan(test_data, mrtrix, tmp_path):
    path = test_data / "scans/sub-multishell/dwi/sub-multishell_dwi.nii.gz"
    files = tmp_path / "out.nii", tmp_path / "noise.nii"
    nib.save(nib.load(path).slicer[3:12, 3:12, 2:9], tmp_path / "in.nii")
    subprocess.run(
        ["dwidenoise", "-quiet", tmp_path / "in.nii", files[0], "-noise", files[1]], check=True
    )
    raw, theirs, their_sigma = (nib.load(f).get_fdata().T for f in (tmp_path / "in.nii", *files))
    ours, sigma = denoise(raw)
    assert np.median(sigma / their_sigma) == pytest.approx(1, abs=0.05)
    assert np.corrcoef((raw - ours).ravel(), (raw - theirs).ravel())[0, 1] > 0.85


def test_the_interface_writes_what_the_function_returns(tmp_path):
    from shard_nipype.interfaces.denoise import Denoise

    magnitude, phase = as_complex(series((12, 5, 10, 10))[0], 1.0)
    np.save(tmp_path / "in.npy", magnitude)
    np.save(tmp_path / "phase.npy", phase)
    step = Denoise(in_file=tmp_path / "in.npy", phase_file=tmp_path / "phase.npy", patch_size=3)
    outputs = step.run(cwd=tmp_path).outputs
    out, sigma = denoise(magnitude, phase=phase, patch_size=3)
    np.testing.assert_array_equal(np.load(outputs.out_file), out)
    np.testing.assert_array_equal(np.load(outputs.noise_file), sigma)
