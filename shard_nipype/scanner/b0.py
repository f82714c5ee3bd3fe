"""The B0 field within the correction: what it is, its estimate, and its refinement."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from shard_nipype.constants import FWHM_PER_SIGMA
from shard_nipype.errors import InputError
from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.geometry.resampling import Image, resample
from shard_nipype.method import Model
from shard_nipype.model.forward import ForwardModel
from shard_nipype.model.harmonics import shell_rows
from shard_nipype.model.qspace import Coefficients
from shard_nipype.model.slices import Series
from shard_nipype.scan import Run
from shard_nipype.scanner.field_estimate import estimate_field, refine_field
from shard_nipype.scanner.field_views import EncodedImage, cleanest_views, encoding_classes

_FAR = 0.15  # of the brain's radius, about 10°
_SAME_POSE = 1e-3  # of a matrix's entries, which may have been rounded in a file


@dataclass(frozen=True)
class B0Field:
    """An off-resonance field in Hz that moves with the head."""

    hz: Image  # in the pose that it was found in
    pose: np.ndarray | None = None  # from that pose to the reconstruction; None until `placed`
    volume: int | None = None  # the volume whose pose that is, or
    magnitude: Image | None = None  # an image in that pose
    refined: bool = False
    warnings: tuple[str, ...] = ()

    @property
    def affine(self) -> np.ndarray:
        """From its voxels to the reconstruction's world."""
        return self.pose @ self.hz.affine

    def placed(self, acquisition: Acquisition, poses: np.ndarray) -> "B0Field":
        """With its own pose, or for a start with that of its volume."""
        if self.pose is not None:
            return self
        return replace(self, pose=acquisition.volume_poses(poses)[self.volume or 0])


def field_from_encodings(
    series: Series,
    shot_poses: np.ndarray,
    mask: np.ndarray,
    extra: list[tuple[Run, np.ndarray]],
    *,
    threads: int = 1,
) -> tuple[B0Field, np.ndarray]:
    """The field from the scan's b=0 volumes and those of `extra` runs, and better shot poses."""
    acquisition = series.acquisition
    scan, grid = acquisition.scan, acquisition.grid
    unweighted = (np.array(scan.shell_of_volume) == 0) & (scan.shells[0].bvalue == 0)
    volumes = np.flatnonzero(unweighted).tolist()
    poses = acquisition.volume_poses(shot_poses)
    views = []
    for volume in volumes:
        run = acquisition.stack_of(volume).run
        image = series.read(volume, np.arange(run.stack_shape[0]), whole=True)
        views.append(EncodedImage(image, run.stack_affine, acquisition.encoding_shifts[volume]))
    for run, images in extra:
        for image, encoding in zip(images, run.encodings, strict=True):
            assert encoding is not None and encoding.readout is not None
            shift = np.array(run.affine)[:3, encoding.axis] * encoding.sign * encoding.readout
            views.append(EncodedImage(np.nan_to_num(image), run.stack_affine, shift))

    # The first view gives the field its pose, so it should be a volume of the scan.
    chosen = cleanest_views(views)
    if not encoding_classes(views[index].shift for index in chosen).any():
        raise InputError(
            scan.runs[0].image,
            "has usable b=0 volumes of only one phase encoding, so no field can be estimated",
            "Look at the b=0 volumes, or correct without a field (--ignore fieldmaps).",
        )
    chosen.insert(0, chosen.pop(int(np.argmin(chosen))))
    anchor = volumes[chosen[0]] if chosen[0] < len(volumes) else None
    pose = np.eye(4) if anchor is None else poses[anchor]
    affine = np.linalg.inv(pose) @ grid.affine
    # The estimate finds small movements itself, but must be told of a head that turned far.
    own = np.array([poses[volumes[index]] if index < len(volumes) else pose for index in chosen])
    far = acquisition.pivot.distances(own, pose) > _FAR * acquisition.pivot.radius
    turns = np.where(far[:, None, None], np.linalg.inv(pose) @ own, np.eye(4))
    turned = [
        EncodedImage(
            views[index].image, turn @ views[index].affine, turn[:3, :3] @ views[index].shift
        )
        for index, turn in zip(chosen, turns, strict=True)
    ]
    found = estimate_field(turned, affine, mask, threads=threads)
    magnitude = Image(views[chosen[0]].image, views[chosen[0]].affine) if anchor is None else None
    b0 = B0Field(Image(found.hz, affine), pose, anchor, magnitude)

    # Runs were first aligned while distorted; these poses are better.
    placed = shot_poses.copy()
    for index, old, new in reversed(
        list(zip(chosen, own, pose @ found.poses @ turns, strict=True))
    ):
        if index < len(volumes) and scan.supplied.motion is None:
            shots = acquisition.run_of_shot == acquisition.run_of_volume[volumes[index]]
            placed[shots & np.isclose(shot_poses, old, atol=_SAME_POSE).all(axis=(1, 2))] = new
    return b0, placed


def refined_field(
    series: Series,
    b0: B0Field,
    poses: np.ndarray,
    weights: np.ndarray,
    mask: np.ndarray,
    coefficients: Coefficients,
    settings: Model,
    *,
    threads: int = 1,
) -> B0Field:
    """Improve an estimated field by what still differs between the encodings, in every shell."""
    acquisition = series.acquisition
    if not acquisition.encodings_differ:
        return b0
    grid, orders = acquisition.grid, coefficients.orders
    classes = encoding_classes(acquisition.encoding_shifts)[acquisition.volume_of_shot]
    # A back-projected residual has passed through the slice profile twice.
    sigma = np.sqrt(2) * acquisition.scan.runs[0].thickness / FWHM_PER_SIGMA / grid.spacing[2]
    means = ndimage.gaussian_filter1d(coefficients.shell_means(), sigma, axis=1)
    first_rows = [rows.start for rows in shell_rows(orders)]
    groups: list[list[EncodedImage]] = [[] for _ in orders]
    spectra = None
    for label in np.unique(classes):
        shots = np.flatnonzero(classes == label)
        model = ForwardModel(acquisition, orders, poses, settings, shots=shots, threads=threads)
        spectra = coefficients.spectra(model.spectrum, orders) if spectra is None else spectra
        sums = model.spectrum.to_images(model.gradient(spectra, series, weights)[first_rows])
        volumes = acquisition.volume_of_shot[shots]
        shift = (poses[shots, :3, :3] @ acquisition.encoding_shifts[volumes, :, None]).mean(axis=0)
        for shell, group in enumerate(groups):
            own = acquisition.shell_of_shot[shots] == shell
            if own.any() and weights[shots[own]].mean() > 0.5:
                count = len(np.unique(volumes[own])) * weights[shots[own]].mean()
                image = means[shell] + sums[shell] * np.float32(np.sqrt(4 * np.pi) / count)
                group.append(EncodedImage(image, grid.affine, shift[:, 0], weight=float(count)))
    groups = [group for group in groups if len(group) > 1]
    if not groups:
        return b0
    hz = resample(Image(b0.hz.values, b0.affine), grid, order=3, mode="nearest")
    hz += refine_field(groups, grid.affine, mask, threads=threads)
    # It stays the field of the head at its own pose, from which the field's changes are counted.
    pose = np.eye(4) if b0.pose is None else b0.pose
    there = Image(hz, np.linalg.solve(pose, grid.affine))
    return B0Field(there, pose, refined=True, warnings=b0.warnings)
