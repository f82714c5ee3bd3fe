import nibabel as nib
import numpy as np
import pytest
from analytic_head import depth, field, grid, head, noisy
from scipy import ndimage

from shard_nipype.errors import InputError
from shard_nipype.io.field_import import load_field
from shard_nipype.io.topup import check_movpar, topup_field
from shard_nipype.scan import MeasuredField

AFFINE, POINTS = grid(degrees=(5, 10, 0))
BRAIN, HZ = depth(POINTS) > 0, field(POINTS)
ECHOES = (0.005, 0.015)


@pytest.fixture
def saved(tmp_path):
    def save(name, image, affine=AFFINE):
        nib.save(nib.Nifti1Image(np.float32(image).T, affine), tmp_path / f"{name}.nii")
        return tmp_path / f"{name}.nii"

    return save


def coefficient_file(folder, values, intent=2016):
    """For 12 × 10 × 8 voxels of 2 mm, with knots 2, 3 and 4 voxels apart."""
    image = nib.Nifti1Image(np.float32(values), None)
    image.header.set_qform(nib.affines.from_matvec(np.diag([2, 3, 4]), [12, 10, 8]), 1)
    image.header["intent_code"] = intent
    for n in (1, 2, 3):
        image.header[f"intent_p{n}"] = 2
    nib.save(image, folder / "x_fieldcoef.nii")
    return folder / "x_fieldcoef.nii"


def test_reproduces_topup(test_data):
    reference = test_data / "topup/topup_field.nii.gz"
    hz, affine = topup_field(test_data / "topup/topup_fieldcoef.nii.gz", reference)
    assert np.abs(hz - nib.load(reference).get_fdata()).max() < 1e-3
    np.testing.assert_allclose(affine, nib.load(reference).affine)


@pytest.mark.parametrize("x_step", [-2, 2])
def test_topup_counts_x_backwards_for_a_positive_determinant(tmp_path, saved, x_step):
    values = np.random.default_rng(0).normal(0, 30, (9, 6, 5))
    reference = saved("b0", np.ones((8, 10, 12)), np.diag([x_step, 2, 2, 1]))
    path = coefficient_file(tmp_path, values)
    knots = (np.indices((12, 10, 8)).T / (2, 3, 4) + 1).T
    expected = ndimage.map_coordinates(values, knots, prefilter=False)[:: -np.sign(x_step)]
    loaded = load_field(MeasuredField("topup", (path,), reference=reference))
    np.testing.assert_allclose(loaded.hz.values, expected.T, atol=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"shape": (8, 10, 13)}, "was made for 12 × 10 × 8"),
        ({"voxel": 3}, "voxels of 3"),
        ({"intent": 2017}, "quadratic"),
        ({"intent": 0}, "does not have the header"),
        ({"values": np.ones((5, 6, 5))}, "too few"),
        ({"values": np.full((9, 6, 5), np.nan)}, "NaN"),
        ({"movpar": "1 0 0 0 0 0\n0 0 0 0 0 0"}, "first row"),
        ({"movpar": "0 0 0"}, "6 numbers"),
    ],
)
def test_refuses_topup_files_that_do_not_fit(tmp_path, saved, change, message):
    path = coefficient_file(
        tmp_path, change.get("values", np.ones((9, 6, 5))), change.get("intent", 2016)
    )
    affine = np.diag([*[change.get("voxel", 2)] * 3, 1])
    reference = saved("b0", np.ones(change.get("shape", (8, 10, 12))), affine)
    (movpar := tmp_path / "movpar.txt").write_text(change.get("movpar", "0 0 0 0 0 0"))
    with pytest.raises(InputError, match=message):
        check_movpar(movpar)
        topup_field(path, reference)


def steepest(hz):
    return max(np.abs(np.diff(hz, axis=axis)).max() for axis in range(3))


@pytest.mark.parametrize("outside", [0, np.nan, np.inf])
def test_masked_map_is_continued_without_a_step(saved, outside):
    path = saved("map", np.where(BRAIN, 2 * np.pi * (HZ + 40), outside))
    loaded = load_field(MeasuredField("map", (path,), hz_per_unit=1 / (2 * np.pi)))
    np.testing.assert_allclose(loaded.hz.values[BRAIN], HZ[BRAIN] + 40, atol=1e-3)
    assert steepest(loaded.hz.values) < 1.5 * steepest(HZ)
    assert not loaded.warnings


@pytest.mark.parametrize("outside", ["zeros", "uniform", "heavy tails"])
def test_noisy_map_without_a_magnitude_is_cleaned(saved, outside):
    rng = np.random.default_rng(0)
    around = {
        "zeros": 0,
        "uniform": rng.uniform(-200, 200, HZ.shape),
        "heavy tails": 60 * rng.standard_cauchy(HZ.shape),
    }[outside]
    path = saved("map", np.where(depth(POINTS) > -3, HZ + rng.normal(0, 4, HZ.shape), around))
    hz = load_field(MeasuredField("map", (path,))).hz.values
    assert np.std((hz - HZ)[BRAIN]) < 2 and steepest(hz) < 3 * steepest(HZ)


def test_true_zeros_of_an_integer_map_stay(saved):
    hz = np.round(POINTS[0] / 20)
    assert np.array_equal(load_field(MeasuredField("map", (saved("map", hz),))).hz.values, hz)


@pytest.mark.parametrize(
    ("factor", "message"), [(0, "zero everywhere"), (1e-7, "units"), (1e3, "units")]
)
def test_warns_of_implausible_maps(saved, factor, message):
    (warning,) = load_field(MeasuredField("map", (saved("map", factor * HZ),))).warnings
    assert message in warning


def phase_at(time, hz, offset=0.0):
    rng = np.random.default_rng(round(1000 * time))
    signal = head(POINTS, "gradient echo") * np.exp(1j * (2 * np.pi * hz * time + offset))
    return np.angle(signal + rng.normal(0, 0.02, (*hz.shape, 2)) @ [1, 1j])


@pytest.mark.parametrize(
    "form", ["radians", "signed", "unsigned", "two phases", "no magnitude", "masked"]
)
def test_wrapped_phase_gives_the_field(saved, form):
    hz = 3 * HZ
    phase = phase_at(ECHOES[1] - ECHOES[0], hz)
    assert np.abs(hz[BRAIN]).max() * (ECHOES[1] - ECHOES[0]) > 1
    phase[14, 19, 17] += 2 if phase[14, 19, 17] < 0 else -2
    images = {
        "signed": [np.floor(phase / np.pi * 4096)],
        "unsigned": [np.floor((phase / np.pi + 1) * 2048)],
        "two phases": [phase_at(time, hz, POINTS[1] / 30) for time in ECHOES],
        "masked": [phase * BRAIN],
    }.get(form, [phase])
    affine, points = grid((32, 40, 36), (4, 4, 4))
    magnitude = saved("magnitude", [noisy(head(points, "gradient echo"))] * 2, affine)
    paths = tuple(saved(f"phase{n}", image) for n, image in enumerate(images))
    magnitude = None if form in ("no magnitude", "masked") else magnitude
    loaded = load_field(MeasuredField("phasediff", paths, echo_times=ECHOES, magnitude=magnitude))
    assert np.abs(loaded.hz.values - hz)[depth(POINTS) > 10].max() < 4
    assert np.sqrt(np.mean((loaded.hz.values - hz)[BRAIN] ** 2)) < 3
    assert steepest(loaded.hz.values) < 1.5 * steepest(hz)


def test_refuses_a_phase_that_is_noise(saved):
    path = saved("phase", np.random.default_rng(0).uniform(-np.pi, np.pi, HZ.shape))
    with pytest.raises(InputError, match="no region"):
        load_field(MeasuredField("phasediff", (path,), echo_times=ECHOES))
