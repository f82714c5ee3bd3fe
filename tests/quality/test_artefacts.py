"""Artefacts that no motion explains are named, and nothing else is."""

import re

import numpy as np
import pytest
from scipy import ndimage
from small_heads import codes, corrected, still_head

from shard_nipype.quality.artefacts import fat_share, ghost_level
from shard_nipype.quality.leftovers import strongest_wave

ARTEFACTS = {"stripes", "vibration", "fat", "ghost"}


@pytest.fixture(scope="module")
def clean():
    return corrected()


def named(data):
    """The one warning about an artefact."""
    result = corrected(data=data)
    (warning,) = (x for x in result.warnings if getattr(x, "code", "") in ARTEFACTS)
    return warning


def test_a_clean_scan_has_none(clean):
    assert not ARTEFACTS & set(codes(clean))


@pytest.mark.parametrize(("axis", "words"), [(0, "left-right"), (2, "head-foot")])
def test_vibration_is_named_with_its_axis_and_place(axis, words):
    head, centre = still_head(), np.array([24, 16, 18])
    offsets = np.moveaxis(np.indices(head["data"].shape[:3]), 0, -1) - centre
    region = np.exp(-np.square(offsets / 6).sum(axis=-1))[..., None]
    onset = np.sin(np.pi / 2 * np.clip(2 * np.abs(head["bvecs"][axis]) - 1, 0, 1)) ** 2
    warning = named(head["data"] * (1 - 0.85 * region * onset))
    assert warning.code == "vibration" and words in warning
    place = np.array(re.search(r"around \((.*?)\) mm", warning)[1].split(","), float)
    assert np.linalg.norm(place - (head["affine"] @ [*centre, 1])[:3]) < 8


def test_vibration_is_not_told_from_crossing_fibres_with_twelve_directions():
    head = still_head()
    shell = np.flatnonzero(head["bvals"] == head["bvals"].max())[:12]
    kept = [*np.flatnonzero(head["bvals"] == 0), *shell]
    data, bvals, bvecs = (head[name][..., kept].copy() for name in ("data", "bvals", "bvecs"))
    data[16:32, 10:24, 12:24] *= np.exp(-2.5 * bvecs[0] ** 4).astype(np.float32)
    assert "vibration" not in codes(corrected(data=data, bvals=bvals, bvecs=bvecs))


def test_fat_is_named(clean):
    data, away = still_head()["data"], ndimage.distance_transform_edt(~clean.mask)
    fat = np.roll((away > 1) & (away <= 2.5), -4, axis=1) * data[clean.mask][:, 0].mean() * 0.4
    assert named(data + fat[..., None]).code == "fat"


def test_an_infarct_and_fixed_tissue_are_no_fat():
    mask, bvalues = np.ones((10, 10, 10), bool), np.array([0, 1000])

    def share(usual, odd):
        diffusivity = np.where(np.arange(10) < 4, odd, usual) * mask
        return fat_share(np.exp(-np.multiply.outer(bvalues, diffusivity)), bvalues, mask)

    assert share(0.8e-3, 0.05e-3) == pytest.approx(0.35, abs=0.051)
    assert share(0.8e-3, 0.4e-3) == share(0.2e-3, 0.05e-3) == 0


def test_ringing_is_no_fat():
    mask = np.ones((10, 10, 10), bool)
    means = np.array([(1 + 0.55 * (-1) ** np.arange(10)) * mask, 0.45 * mask])
    assert fat_share(means, np.array([0, 1000]), mask) == 0


def test_a_high_noise_floor_is_no_fat():
    mask = np.pad(np.ones((6, 6, 6), bool), 3)
    means = np.hypot(np.multiply.outer([1, 0.2], mask), 0.25)
    assert fat_share(means, np.array([0, 1000]), mask) == 0


def ghosted(images, level, axis):
    """In quadrature, as the noise is."""
    return np.hypot(images, level * np.roll(images, images.shape[axis] // 2, axis))


def test_a_ghost_is_named_with_its_level():
    warning = named(ghosted(still_head()["data"], 0.12, 1))
    assert warning.code == "ghost"
    assert int(re.search(r"(\d+)%", warning)[1]) == pytest.approx(12, abs=1)


@pytest.mark.parametrize("level", [0, 0.08, 0.2])
@pytest.mark.parametrize("axis", [1, 2])
def test_a_ghosts_level_is_found_along_its_own_axis_alone(clean, level, axis):
    head = still_head()
    image = ghosted(head["data"][..., head["bvals"] == 0].mean(axis=3).T, level, axis)
    assert ghost_level(image, clean.mask.T, axis) == pytest.approx(level, abs=0.02)
    assert ghost_level(image, clean.mask.T, 3 - axis) < 0.03


def test_spikes_are_named_before_the_directions_that_they_cost(clean):
    data, rng = still_head()["data"].copy(), np.random.default_rng(0)
    pixels, size = np.indices(data.shape[:2]).T, 0.15 * data[clean.mask][:, 0].mean()
    for volume in range(data.shape[3]):
        for index in rng.choice(data.shape[2], 5):
            wave = np.cos(pixels @ rng.uniform(0.6, 2.5, 2) + rng.uniform(0, 7)).T
            data[:, :, index, volume] = np.abs(data[:, :, index, volume] + size * wave)
    result = corrected(data=data)
    assert codes(result)[0] == "stripes" and "spikes" in result.warnings[0]


def test_slices_that_alternate_in_every_volume_are_named():
    data = still_head()["data"]
    dark = (np.arange(data.shape[2])[:, None] + np.arange(data.shape[3])) % 2
    warning = named(data * (1 - 0.25 * dark))
    assert warning.code == "stripes" and "differ in brightness" in warning


@pytest.mark.parametrize("seed", range(3))
def test_the_share_of_a_plane_wave(seed):
    rng, pixels = np.random.default_rng(seed), np.indices((40, 50)).T
    brain = np.hypot(*(pixels - [20, 25]).T) < 17
    wave = 2**0.5 * np.cos(pixels @ rng.uniform(0.7, 2.5, 2)).T * brain
    noise = rng.normal(size=brain.shape) * brain
    assert strongest_wave(wave + noise, brain) == pytest.approx(0.45, abs=0.1)
    assert strongest_wave(noise, brain) < 0.03
