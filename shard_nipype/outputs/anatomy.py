"""The space of an anatomical image: where the reconstruction lies in it, and its grid."""

from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np
from nibabel.orientations import apply_orientation, axcodes2ornt, inv_ornt_aff, io_orientation
from scipy import ndimage

from shard_nipype.errors import InputError
from shard_nipype.finding import Finding
from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.geometry.output_grid import OutputGrid
from shard_nipype.geometry.resampling import Image
from shard_nipype.geometry.smooth_image import finite, transformed, voxel_sizes
from shard_nipype.io.images import read_image
from shard_nipype.model.qspace import Coefficients
from shard_nipype.motion.in_anatomy import POOR_AGREEMENT, binned, locate_brain
from shard_nipype.preprocessing.mask import bright_level

_TISSUE = 0.2  # of the head's typical intensity: darker than any brain, brighter than noise
_AIR_MM = 10.0  # kept around the head
_LOST = 0.01  # of the brain: more than this outside the anatomical image gets a warning


@dataclass(frozen=True)
class Alignment:
    pose: np.ndarray  # maps world points of the reconstruction to those of the anatomical image
    agreement: float  # see `align_from_starts`
    warnings: tuple[str, ...] = ()


def read_anatomy(path: Path) -> Image:
    """The image, reoriented to LAS.

    In LAS, FSL's gradient directions equal those along the voxel axes, which is what DIPY assumes.
    """
    values, affine = read_image(path)
    values = finite(values.reshape(values.shape[:3]))
    if not values.max() > max(values.min(), 0):
        raise InputError(path, "shows no head", "Convert it again, or name another with --anat.")
    turn = io_orientation(affine)
    turn[turn[:, 0] == 0, 1] *= -1
    return Image(apply_orientation(values, turn).T, affine @ inv_ornt_aff(turn, values.shape))


def align_anatomy(
    acquisition: Acquisition,
    coefficients: Coefficients,
    mask: np.ndarray,
    anatomy: Image,
    name: str,
) -> Alignment:
    """Find the reconstruction's brain in an image of the head. `name` is for the warnings."""
    grid, means = acquisition.grid, coefficients.shell_means()
    # Fluid shows best in the least weighted image, and the brain's outline in the others.
    counts = acquisition.volumes_per_shell[1:]
    brain = np.array([means[0], np.average(means[1:], 0, counts)]) if len(counts) else means
    _, pose, agreement = locate_brain(brain, grid, mask, anatomy)

    warnings = []
    if agreement < POOR_AGREEMENT:
        warnings.append(
            Finding(
                "anatomy-misaligned",
                "check",
                f"{name} agrees poorly with the scan after alignment (agreement {agreement:.2f}; a "
                f"good alignment exceeds {POOR_AGREEMENT}), so the outputs in its space may be "
                "misplaced and their gradient directions wrong. Check the alignment in the report, "
                "and that the image shows the same head.",
            )
        )
    voxels = transformed(np.linalg.solve(anatomy.affine, pose), grid.points(mask).T)
    lengths = np.array(anatomy.values.shape[::-1])[:, None]
    lost = (np.abs(voxels - (lengths - 1) / 2) > lengths / 2).any(axis=0).mean()
    if lost > _LOST:
        warnings.append(
            Finding(
                "anatomy-cuts-brain",
                "check",
                f"{lost:.0%} of the brain lies outside the field of view of {name}, and is missing "
                "from the outputs in its space. Give an image of the whole brain with --anat.",
            )
        )
    return Alignment(pose, agreement, tuple(warnings))


def anatomical_grid(
    anatomy: Image,
    spacing: np.ndarray,
    acquisition: Acquisition,
    pose: np.ndarray,
    world_axes: str | None = None,
) -> OutputGrid:
    """Voxels `spacing` apart, around the head that the anatomical image shows.

    They run along that image's axes, or along `world_axes`, such as "LPS". They follow from the
    image alone, so that all the scans of a session share them.
    """
    lengths, affine = anatomy.values.shape[::-1], anatomy.affine.copy()
    if world_axes:
        lengths, affine = _untilted(lengths, affine, world_axes)
    box = _head_box(anatomy, lengths, affine)
    affine[:, 3] = affine @ [*(part.start for part in box[::-1]), 1]
    shape = tuple(part.stop - part.start for part in box[::-1])
    # The fit takes z for the axis across the slices.
    normal = pose[:3, :3] @ acquisition.grid.affine[:3, 2]
    across = int(np.abs(normal @ affine[:3, :3] / voxel_sizes(affine)).argmax())
    axes = (*(axis for axis in range(3) if axis != across), across)
    whole = tuple(slice(0, shape[axis]) for axis in axes[::-1])
    output = OutputGrid(shape, affine, axes, whole, pose).respaced(spacing)
    return replace(output, box=output.around(acquisition.grid).box)


def _untilted(
    lengths: tuple[int, ...], affine: np.ndarray, axes: str
) -> tuple[tuple[int, ...], np.ndarray]:
    """The shape and affine of a grid along the world's axes that holds a tilted one."""
    steps = axcodes2ornt(axes)[:, 1] * voxel_sizes(affine)
    corners = np.array(list(product(*((0.0, length - 1) for length in lengths))))
    reached = transformed(affine, corners.T).T / steps
    upright = np.diag([*steps, 1.0])
    upright[:3, 3] = reached.min(axis=0) * steps
    return tuple(np.rint(np.ptp(reached, axis=0) + 1).astype(int).tolist()), upright


def _head_box(anatomy: Image, lengths: tuple[int, ...], affine: np.ndarray) -> tuple[slice, ...]:
    """On a grid, the bounding box of everything brighter than air, ignoring isolated voxels."""
    coarse = binned(anatomy, _AIR_MM / 3)
    air = np.quantile(coarse.values, 0.05)
    tissue = coarse.values > air + _TISSUE * (bright_level(coarse.values) - air)
    opened = ndimage.binary_opening(tissue)
    found = np.argwhere(opened if opened.any() else np.ones_like(tissue))[:, ::-1].T
    voxels = transformed(np.linalg.solve(affine, coarse.affine), found.astype(float))
    margin = _AIR_MM / voxel_sizes(affine)
    low = np.maximum(voxels.min(axis=1) - margin, 0).astype(int)
    high = np.minimum(voxels.max(axis=1) + margin + 1, lengths).astype(int)
    return tuple(map(slice, low[::-1].tolist(), high[::-1].tolist()))
