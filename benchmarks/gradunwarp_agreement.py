"""Our displacements against gradunwarp's, in all 48 storage orders. It needs `gradunwarp`.

Usage: python benchmarks/gradunwarp_agreement.py COIL.grad

gradunwarp interpolates a table of N points along each axis, and reads it as if their spacing were
the range over N, not N − 1. Its harmonics are therefore also evaluated at each voxel.
"""

import contextlib
import io
import sys
import tempfile
from functools import cache
from itertools import permutations, product
from pathlib import Path

import nibabel as nib
import numpy as np
from gradunwarp.core import coeffs, unwarp_resample

from shard_nipype.geometry.warp import Warp, bent_pixels
from shard_nipype.scan import Nonlinearity

TO_LAI = np.array([-1, 1, -1])
REACH, POINTS = 0.13, 100  # of its table: metres from the isocentre, and along each axis


def main(path: Path) -> None:
    theirs, warp = coeffs.get_coefficients("siemens", str(path)), Warp.of(Nonlinearity(path))
    affine = nib.affines.from_matvec(
        8 * nib.eulerangles.euler2mat(0.1, 0.15, -0.1), [-85, -95, -40]
    )
    base, worst = nib.Nifti1Image(np.ones((23, 25, 16), "f4"), affine), np.zeros(3)
    first = unwarp_resample.Unwarper(None, affine, "siemens", theirs, "")
    first.fovmin, first.fovmax, first.numpoints = -REACH, REACH, POINTS
    table = cache(lambda: first.eval_spharm_grid("siemens", theirs))
    for axes, signs in product(permutations(range(3)), product((1, -1), repeat=3)):
        image = base.as_reoriented(np.column_stack([axes, signs]))
        matrix, shape = image.affine, image.shape
        voxels = np.moveaxis(np.indices(shape), 0, -1)
        points = nib.affines.apply_affine(matrix, voxels)
        # Where the slices' own polynomials put each pixel, and where gradunwarp then shows it.
        offsets = bent_pixels(warp.bends(matrix, shape[::-1]), shape[1::-1]).transpose(3, 2, 0, 1)
        origins = nib.affines.apply_affine(matrix, voxels + offsets)
        lai = np.moveaxis(origins * TO_LAI, -1, 0)
        exact = np.stack(unwarp_resample.eval_spherical_harmonics(theirs, "siemens", lai)[0], -1)

        image.to_filename("image.nii")
        program = unwarp_resample.Unwarper(
            image.get_fdata(), matrix, "siemens", theirs, "image.nii"
        )
        program.nojac, program.eval_spharm_grid = True, lambda *_: table()
        with contextlib.redirect_stdout(io.StringIO()):
            program.run()
        found = nib.load("fullWarp_abs.nii.gz").get_fdata() / image.header.get_zooms()
        if np.linalg.det(matrix) > 0:
            found[..., 0] = shape[0] - 1 - found[..., 0]
        written = (found - voxels) @ matrix[:3, :3].T
        read_at = (points * TO_LAI + 1000 * REACH) * POINTS / (POINTS - 1) - 1000 * REACH
        differences = (
            origins + exact * TO_LAI - points,
            written - warp.displacement(read_at * TO_LAI),
            written - warp.displacement(points),
        )
        inside = np.abs(points).max(axis=-1) < 950 * REACH
        worst = np.maximum(worst, [np.linalg.norm(x, axis=-1)[inside].max() for x in differences])
    print(f"largest displacement {np.linalg.norm(written, axis=-1)[inside].max():.1f} mm")
    names = "its harmonics", "its warp file, where it reads its table", "its warp file"
    for name, value in zip(names, worst, strict=True):
        print(f"largest difference from {name}: {value:.4f} mm")


if __name__ == "__main__":
    coil = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        main(coil)
