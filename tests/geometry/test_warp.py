"""Siemens coils and their warp, against the format's formula."""

import pickle
from itertools import permutations, product

import numpy as np
import pytest
from coils import ROWS, displacement, grad_text, warp_of, write_coil

from shard_nipype.errors import InputError
from shard_nipype.geometry.coil import read_coil
from shard_nipype.geometry.resampling import Image
from shard_nipype.geometry.straighten import straightened
from shard_nipype.geometry.warp import Warp, bent_pixels
from shard_nipype.scan import Nonlinearity
from shard_nipype.simulation.nonlinear import GradientCoil

POINTS = np.random.default_rng(0).uniform(-110, 110, (200, 3))


def read(tmp_path, text, encoding="ascii"):
    (tmp_path / "coil.grad").write_bytes(text.encode(encoding))
    return read_coil(tmp_path / "coil.grad")


def voxel_centres(affine, shape):
    return np.indices(shape[::-1]).T @ affine[:3, :3].T + affine[:3, 3]


@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (lambda text: text, "ascii"),
        (lambda text: text.replace("\n", "\r\n"), "utf-16"),
        (lambda text: "\ufeff" + text.replace("\n", "\r").replace("  ", "\t"), "utf-8"),
        (lambda text: text.replace(" m = R0", " = R0") + "# Müller\n\x1a", "latin-1"),
        (lambda text: text + "#  99 A( 3, 0) 0.5 z\n# 0.3 m = R0\n", "ascii"),
        (lambda text: text.replace("-0.21370000  z", "-2.137E-01 z # measured"), "ascii"),
    ],
)
def test_a_coil_displaces_as_the_formula_says(tmp_path, change, encoding):
    coil = read(tmp_path, change(grad_text()), encoding)
    assert np.allclose(coil.displacement(POINTS), displacement(POINTS), atol=1e-9)
    assert not coil.displacement(np.zeros(3)).any()


def test_trxscan_means_sines_for_the_y_gradient(tmp_path):
    rows = [("A", 3, 1, -0.2, "x"), ("A", 3, 1, -0.2, "y")]
    coil = read(tmp_path, "TRXScan GNL\n" + grad_text(rows))
    assert np.allclose(
        coil.displacement(POINTS), displacement(POINTS, [rows[0], ("B", *rows[1][1:])])
    )
    assert np.allclose(
        read(tmp_path, grad_text(rows)).displacement(POINTS), displacement(POINTS, rows)
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("GRADWARPTYPE 1\nSCALEX3 -2.137e-04\n", "GE's gw_coils.dat"),
        ("# Philips\nGRAD_X 0.2137\n", "a Philips file"),
        ("Alpha_x[3][1] = 0.2137\n", "older .coef"),
        ("0 1000 0.2137\n", "no Siemens coefficients"),
        (grad_text().replace("0.25 m", "250 m"), "radius"),
        (grad_text().replace("= R0", ""), "radius"),
        (grad_text().replace("-0.2137", "-0,2137"), "line 4 is a damaged row"),
        (grad_text()[:-4], "line 13 is a damaged row"),
        (grad_text([*ROWS, ("A", 3, 0, 0.2137, "z")]), "line 14 contradicts"),
        (grad_text([("A", 3, 4, 0.2137, "z")]), "no spherical harmonic"),
    ],
)
def test_other_files_are_refused_without_being_quoted(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause) as caught:
        read(tmp_path, text)
    assert "2137" not in caught.value.cause + caught.value.mend


def test_a_coil_is_neither_stored_nor_printed(tmp_path):
    warp = warp_of(tmp_path)
    assert "0.2137" not in repr(warp)
    with pytest.raises(TypeError, match="must not be stored"):
        pickle.dumps(warp)


def test_the_simulators_own_coil_is_the_one_in_its_file(tmp_path):
    coil = GradientCoil(240.0)
    (tmp_path / "coil.grad").write_text(coil.grad_file())
    warp = Warp.of(Nonlinearity(tmp_path / "coil.grad"))
    assert np.allclose(warp.displacement(POINTS), coil.displacement(POINTS))
    assert np.allclose(warp.gradient_matrix(POINTS), coil.jacobian(POINTS).swapaxes(1, 2))
    assert np.allclose(warp.origins(POINTS * 0.7), coil.origins(POINTS * 0.7), atol=0.01)


def test_slices_bend_alike_in_every_storage_order(tmp_path):
    warp, shape = warp_of(tmp_path), (9, 10, 11)
    for axes, signs in product(permutations(range(3)), product((1, -1), repeat=3)):
        affine = np.eye(4)
        affine[:3, :3] = 18 * np.eye(3)[:, axes] * signs
        affine[:3, 3] = [5, -10, 20] - affine[:3, :3] @ [5, 4.5, 4]
        offsets = np.moveaxis(bent_pixels(warp.bends(affine, shape), shape[1:]), 1, -1)
        seen = voxel_centres(affine, shape)
        origins = seen + offsets @ affine[:3, :3].T
        assert np.abs(origins + displacement(origins) - seen).max() < 0.01


def test_an_image_that_was_corrected_within_its_slices_is_bent_only_across_them(tmp_path):
    warp = warp_of(tmp_path, axes=((0.0, 0.6, 0.8),))
    across = displacement(POINTS) @ [0, 0.6, 0.8]
    assert np.allclose(warp.displacement(POINTS), np.outer(across, [0, 0.6, 0.8]))
    assert np.allclose(warp.gradient_matrix(POINTS), warp_of(tmp_path).gradient_matrix(POINTS))
    assert warp_of(tmp_path, axes=()).bends(np.eye(4), (4, 4, 4)) is None


@pytest.mark.parametrize("signal", [True, False])
def test_a_bent_image_is_straightened(tmp_path, signal):
    affine, shape = (
        np.array([[0, 4.0, 0, -60], [-4, 0, 0, 90], [0, 0, 4, 0], [0, 0, 0, 1]]),
        (30, 32, 34),
    )
    warp, points = warp_of(tmp_path), voxel_centres(affine, shape)
    origins = warp.origins(points)
    truth, seen = (np.exp(-np.square((x - [0, 25, 62]) / 25).sum(-1)) for x in (points, origins))
    seen /= warp.stretch(origins) if signal else 1
    found = straightened(Image(seen, affine), Nonlinearity(write_coil(tmp_path)), signal=signal)
    assert np.abs(found.values - truth).max() < 0.002 < 0.05 < np.abs(seen - truth).max()
    if signal:  # the scanner moves signal, and loses none
        assert seen.sum() == pytest.approx(truth.sum(), rel=0.002)
