import itertools
import json
import subprocess

import nibabel as nib
import numpy as np
import pytest
from PIL import Image
from report_data import DROPOUT_VOLUME, head, make_run, radius, world, write_result

from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.geometry.resampling import whole_grid
from shard_nipype.model.qspace import Coefficients
from shard_nipype.pipeline.results import draw_figures
from shard_nipype.quality.encodings import EncodingImages
from shard_nipype.quality.tensor import colour_anisotropy, tensor_volumes
from shard_nipype.reports.figures import worst_volume
from shard_nipype.reports.mosaic import draw
from shard_nipype.reports.planes import view_of
from shard_nipype.scanner.term import Scanner
from shard_nipype.settings import Settings

LAYOUTS = [
    "".join(letters)
    for order in itertools.permutations(("RL", "AP", "SI"))
    for letters in itertools.product(*order)
]
TOWARDS = dict(zip("RASLPI", np.vstack([np.eye(3), -np.eye(3)]), strict=True))


def index_of(folder):
    return json.loads((folder / "sub-01_desc-index_figures.json").read_text())


def sections_of(folder):
    return [figure["Section"] for figure in index_of(folder)["Figures"]]


def picture(folder, name):
    return np.asarray(Image.open(folder / f"sub-01_desc-{name}.jpg"), float)


def centre_of_first_plane(folder, name):
    pixels = picture(folder, name)
    return pixels[len(pixels) // 2, pixels.shape[1] // 7]


@pytest.mark.parametrize("slice_axis", range(3))
def test_planes_and_their_labels_are_anatomical_in_every_storage_order(slice_axis):
    first = None
    for layout in LAYOUTS:
        run = make_run(layout=layout, slice_axis=slice_axis, tilt=10)
        view = view_of(radius(run) < 1, run.stack_affine)
        positions = view.sample(world(run), run.stack_affine).T
        first = positions if first is None else first
        np.testing.assert_allclose(positions, first, atol=1e-3)
        for plane, pixels in zip(view.planes, view.split(positions), strict=True):
            left, right, top = (TOWARDS[side] for side in plane.sides)
            across, down = pixels[0, 1] - pixels[0, 0], pixels[1, 0] - pixels[0, 0]
            for step, side in ((-across, left), (across, right), (-down, top)):
                assert step @ side > 0.9 * np.linalg.norm(step)
    assert [plane.sides[0] for plane in view.planes] == ["R", "R", "A"]


def test_another_grid_is_sampled_at_the_same_places_and_is_missing_beyond_its_edge():
    first = make_run()
    other = make_run(shape=(30, 30, 9), spacing=(6, 7, 8), layout="PSL", tilt=20, slice_axis=1)
    view = view_of(radius(first) < 1, first.stack_affine)
    positions = view.sample(world(other), other.stack_affine)
    voxels = (np.linalg.inv(other.affine) @ view.points)[:3].T
    inside = ((voxels >= 0) & (voxels <= np.add(other.shape, -1))).all(axis=1)
    outside = ((voxels < -0.51) | (voxels > np.add(other.shape, -0.49))).any(axis=1)
    assert inside.sum() > 100 and outside.sum() > 100
    np.testing.assert_allclose(positions[:, inside], view.points[:3, inside], atol=1e-3)
    assert np.isnan(positions[:, outside]).all()


def test_a_ball_is_drawn_round_on_voxels_that_are_not_cubes():
    run = make_run(shape=(60, 40, 20), spacing=(2, 3, 6))
    ball = np.linalg.norm(world(run), axis=0) < 45
    view = view_of(ball, run.stack_affine, [(1, 0.5)])
    pixels = np.asarray(draw(view, (255 * view.sample(ball, run.stack_affine)).astype(np.uint8)))
    red = pixels[..., 0] > 200
    assert red.any(axis=0).sum() == pytest.approx(red.any(axis=1).sum(), rel=0.08)


def test_anisotropy_matches_mrtrix(tmp_path, mrtrix):
    random = np.random.default_rng(0)
    run = make_run((0, 0) + (1000,) * 20)
    bvalues, directions = np.array(run.bvalues), np.array(run.directions)
    roots = random.normal(size=(27, 3, 3))
    tensors = 2e-4 * (roots @ roots.transpose(0, 2, 1) + np.eye(3))
    signal = np.exp(-np.einsum("v,vi,pij,vj->vp", bvalues, directions, tensors, directions))
    nib.save(nib.Nifti1Image(1e3 * signal.T.reshape(3, 3, 3, -1), np.eye(4)), tmp_path / "dwi.nii")
    np.savetxt(tmp_path / "dwi.b", np.column_stack([directions, bvalues]))
    for command in ("dwi2tensor -grad dwi.b dwi.nii dt.mif", "tensor2metric dt.mif -vector v.nii"):
        subprocess.run([*command.split(), "-quiet"], cwd=tmp_path, check=True)
    expected = np.abs(nib.load(tmp_path / "v.nii").get_fdata()).reshape(-1, 3)
    np.testing.assert_allclose(colour_anisotropy(signal, bvalues, directions), expected, atol=1e-3)


@pytest.mark.parametrize(
    ("bvalues", "highest"),
    [
        ((0,) + (1000,) * 12 + (3000,) * 12, 1000),
        ((0,) + (1000,) * 3 + (2000,) * 12 + (3000,) * 12, 2000),
        ((700,) * 12 + (2000,) * 12, 2000),
        ((1000,) * 30, None),
        ((0,) * 8, None),
        ((0,) * 4 + (1000,) * 5, None),
    ],
)
def test_a_tensor_is_fitted_to_the_lowest_shells_that_fix_it(bvalues, highest):
    bvalues = np.array(bvalues)
    chosen = tensor_volumes(bvalues, np.array(make_run(bvalues).directions))
    assert (None if chosen is None else bvalues[chosen].max()) == highest


def test_the_worst_volume_is_judged_by_shots_of_the_brain_and_then_by_residual():
    shots = {
        "volume": np.repeat(np.arange(4), 2),
        "weight": np.array([0, 1, 1, 0.5, 1, 1, 1, 1]),
        "residual": np.array([np.nan, 1, 1, 1, 3, 3, 2, 2]),
    }
    assert worst_volume(shots, np.arange(4)) == (1, 0.25)
    assert worst_volume(shots, np.array([0, 2, 3])) == (2, 0)


def test_the_dropout_is_shown_before_and_not_after_on_one_grey_scale(tmp_path):
    result = write_result(tmp_path)
    result.raw[0][:2] *= 0.5
    folder = result.draw(tmp_path)
    assert DROPOUT_VOLUME in [figure["Volume"] for figure in index_of(folder)["Figures"]]
    before, after = (centre_of_first_plane(folder, f"worstb1000_{p}") for p in ("before", "after"))
    assert after.min() > 150 and before == pytest.approx(0.1 * after, abs=4)
    before, after = (centre_of_first_plane(folder, f"meanb0_{p}") for p in ("before", "after"))
    assert before == pytest.approx(0.5 * after, abs=4)


def test_runs_are_matched_in_gain_and_place_and_fibres_take_their_world_colour(tmp_path):
    runs = [
        make_run(layout="PSL", slice_axis=0),
        make_run(shape=(30, 30, 8), spacing=(6, 7, 8), layout="LAS", tilt=20),
    ]
    folder = write_result(tmp_path, runs, gains=(1, 1 / 3)).draw(tmp_path)
    before, after = picture(folder, "meanb0_before"), picture(folder, "meanb0_after")
    assert np.abs(before - after).mean() < 2 < after.std()
    red, green, blue = centre_of_first_plane(folder, "anisotropy_after")
    assert red > 230 and max(green, blue) < 25


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("bvalues", [(0,), (1000,) * 8, (0, 1000, 1000, 1000)])
def test_scans_without_a_tensor_get_the_other_figures(tmp_path, bvalues):
    sections = sections_of(write_result(tmp_path, [make_run(bvalues)]).draw(tmp_path))
    assert set(sections) == {"mean", "worst", "mask"}
    assert sections.count("worst") == len(set(bvalues))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scale", [1e-6, 1e4])
def test_pictures_do_not_depend_on_intensity_scale_or_suffer_from_holes(tmp_path, scale):
    result = write_result(tmp_path)
    clean = picture(result.draw(tmp_path), "meanb0_before")
    result.raw[0] *= scale
    result.corrected *= scale
    result.raw[0][0, :8], result.raw[0][0, 8:], result.raw[0][3] = np.nan, np.inf, 0
    assert np.abs(picture(result.draw(tmp_path), "meanb0_before") - clean).mean() < 0.1


def test_the_interface_draws_every_figure(tmp_path, monkeypatch):
    result = write_result(tmp_path, steps={"Field": "estimated", "Denoising": "magnitude"})
    monkeypatch.chdir(tmp_path)
    raw = result.raw[0]
    b0 = head(result.scan.runs[0])[0]
    acquisition = Acquisition(result.scan, whole_grid(result.scan.runs[0]))
    means = Coefficients(np.float32([b0, b0 / 2] * np.array(4 * np.pi**0.5)), (0, 0))
    folder = draw_figures(
        acquisition=acquisition,
        restored=Coefficients(means.images / 2, means.orders),
        scanner=Scanner(np.ones(1)),
        noise=[],
        loaded=[raw],
        denoised=[raw - 10],
        noise_maps=[np.full(raw.shape[1:], 10.0)],
        grid=None,
        measured=None,
        encodings=EncodingImages(["j-", "j"], np.array([b0, 0 * b0]), np.array([b0, b0]), 0.0),
        field_check=None,
        records=result.folder,
        settings=Settings(denoise_method="mppca"),
        folder=tmp_path,
    )
    assert {"field", "encodings", "noise", "anisotropy"} < set(sections_of(folder))
    indexed = {pane["File"] for figure in index_of(folder)["Figures"] for pane in figure["Panes"]}
    assert indexed == {path.name for path in folder.glob("sub-01_desc-*.jpg")}
    before, after = (picture(folder, f"meanb0_{when}") for when in ("before", "after"))
    assert np.abs(after - before).mean() < 0.1
    # One σ was removed, on a scale from −3 to 3.
    assert centre_of_first_plane(folder, "removed0_map") == pytest.approx(255 * 4 / 6, abs=3)
    red, green, blue = centre_of_first_plane(folder, "opposed1_before")
    assert green > 100 and max(red, blue) < 10
    assert np.ptp(centre_of_first_plane(folder, "opposed1_after")) < 3
    # The field rises to the front: red at the top of the axial plane, and blue at its bottom.
    field = picture(folder, "field_map")
    column = field[:, field.shape[1] // 7]
    redness = column[:, 0] - column[:, 2]
    assert redness[len(column) // 4] > 30 and redness[3 * len(column) // 4] < -30
