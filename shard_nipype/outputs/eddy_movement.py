"""Motion and eddy currents in the terms of FSL's eddy: from the first volume, in FSL's axes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.geometry.smooth_image import transformed
from shard_nipype.scanner.shot_fields import CONSTANT, HARMONICS
from shard_nipype.scanner.term import Scanner

# The columns of the eddy-current field for each --flm, as products of coordinates.
_LINEAR, _QUADRATIC = "x y z", "xx yy zz xy xz yz"
_CUBIC = "xxx yyy zzz xxy xxz xyz xyy yyz xzz yzz"
_PRODUCTS = {
    "linear": _LINEAR,
    "quadratic": f"{_LINEAR} {_QUADRATIC}",
    "cubic": f"{_LINEAR} {_QUADRATIC} {_CUBIC}",
}
_MOST_POINTS = 5000  # of the brain, to which the field's columns are fitted


def volume_fields(acquisition: Acquisition, scanner: Scanner) -> np.ndarray:
    """(volume, harmonic): the mean of its shots' fields."""
    volumes = acquisition.volume_of_shot
    sums = np.zeros((volumes[-1] + 1, len(HARMONICS)))
    for fields in scanner.harmonics(acquisition):
        np.add.at(sums, volumes, fields)
    return sums / np.bincount(volumes)[:, None]


def first_volume_frame(acquisition: Acquisition, poses: np.ndarray, scanner: Scanner) -> np.ndarray:
    """From the reconstruction to where the first volume shows the head.

    A uniform field shifts that volume too, and with it the mask and whatever else was made from it.
    """
    frame = np.linalg.inv(acquisition.volume_poses(poses)[0])
    hz = volume_fields(acquisition, scanner)[0, CONSTANT]
    frame[:3, 3] += hz * acquisition.encoding_shifts[0]
    return frame


@dataclass(frozen=True)
class Movement:
    """Its coordinates are FSL's mm, counted from the centre of the image."""

    acquisition: Acquisition
    poses: np.ndarray
    mask: np.ndarray
    to_fsl: np.ndarray  # from the world

    @cached_property
    def of_volumes(self) -> np.ndarray:
        """(volume, 4, 4): from where a point of the head is in the first, to where it is now."""
        return self._from_first(self.acquisition.volume_poses(self.poses))

    @property
    def of_shots(self) -> np.ndarray:
        return self._from_first(self.poses)

    def rotated(self, vectors: np.ndarray) -> np.ndarray:
        """Each volume's (volume, 3) gradient as the head saw it, in the first volume's axes."""
        return np.einsum("vji,vj->vi", self.of_volumes[:, :3, :3], vectors)

    def rms(self, *, restricted: bool = False) -> np.ndarray:
        """(volume, 2): the brain's displacement in mm, from the first volume and from the last.

        If `restricted`, translations along the phase encoding are left out.
        """
        moves = self.of_volumes[:, :3].copy()
        if restricted:
            axes = {x.axis for run in self.acquisition.scan.runs for x in run.encodings if x}
            moves[:, sorted(axes), 3] = 0
        points = np.vstack([self._brain, np.ones(self._brain.shape[1])])
        moments = points @ points.T / points.shape[1]
        changes = np.stack([moves - moves[0], np.diff(moves, axis=0, prepend=moves[:1])], axis=1)
        return np.sqrt(np.maximum((changes @ moments * changes).sum(axis=(2, 3)), 0))

    def field_columns(self, scanner: Scanner, model: str) -> np.ndarray:
        """(volume, column): Hz per product of coordinates, then Hz; less the first volume's."""
        if model not in _PRODUCTS:
            return np.empty((len(self.of_volumes), 0))
        points = self._brain[:, :: 1 + self._brain.shape[1] // _MOST_POINTS]
        from_pivot = transformed(np.linalg.inv(self._centred), points).T
        from_pivot = np.column_stack([from_pivot - self.acquisition.pivot.centre, points[0] ** 0])
        harmonics = ((from_pivot @ HARMONICS) * from_pivot).sum(axis=2)
        products = [*_PRODUCTS[model].split(), ""]
        design = [points[["xyz".index(axis) for axis in each]].prod(axis=0) for each in products]
        fields = volume_fields(self.acquisition, scanner)
        return (fields - fields[0]) @ np.linalg.lstsq(np.transpose(design), harmonics.T)[0].T

    @cached_property
    def _centred(self) -> np.ndarray:
        run = self.acquisition.scan.runs[0]
        centred = self.to_fsl.copy()
        centre = self.to_fsl @ np.array(run.affine) @ [*(np.array(run.shape) - 1) / 2, 1]
        centred[:3, 3] -= centre[:3]
        return centred

    @cached_property
    def _first(self) -> np.ndarray:
        """From these coordinates in the first volume to the reconstruction."""
        return self.acquisition.volume_poses(self.poses)[0] @ np.linalg.inv(self._centred)

    @cached_property
    def _brain(self) -> np.ndarray:
        """(3, n), in the first volume."""
        return transformed(np.linalg.inv(self._first), self.acquisition.grid.points(self.mask).T)

    def _from_first(self, poses: np.ndarray) -> np.ndarray:
        return self._centred @ np.linalg.inv(poses) @ self._first


def as_parameters(moves: np.ndarray) -> np.ndarray:
    """(n, 6): t in mm and the angles in radians of p ↦ Rx Ry Rz p + t."""
    return np.column_stack(
        [moves[:, :3, 3], Rotation.from_matrix(moves[:, :3, :3]).as_euler("XYZ")]
    )
