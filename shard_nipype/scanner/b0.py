"""The B0 field within the correction: what it is, its estimate, and its refinement."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from shard_nipype.constants import FWHM_PER_SIGMA
from shard_nipype.geometry.acquisition import Acquisition, Grid
from shard_nipype.geometry.resampling import Image, resample
from shard_nipype.geometry.straighten import straightened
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
    reliability: Image | None = None  # of a measured field, from 0 to 1, in that pose
    # What each run's own field adds, as after a new shim, in that pose; empty if they share one.
    by_run: tuple[Image | None, ...] = ()

    @property
    def affine(self) -> np.ndarray:
        """From its voxels to the reconstruction's world."""
        return self.pose @ self.hz.affine

    def placed(self, acquisition: Acquisition, poses: np.ndarray) -> "B0Field":
        """With its own pose, or for a start with that of its volume."""
        if self.pose is not None:
            return self
        return replace(self, pose=acquisition.volume_poses(poses)[self.volume or 0])

    def on(self, grid: Grid, order: int = 3) -> np.ndarray:
        """Hz on a grid of the reconstruction."""
        return resample(Image(self.hz.values, self.affine), grid, order=order, mode="nearest")

    def of_run(self, run: int) -> "B0Field":
        if not self.by_run or (own := self.by_run[run]) is None:
            return self
        grid = Grid(tuple(slice(0, length) for length in own.values.shape), own.affine)
        shared = resample(self.hz, grid, order=3, mode="nearest")
        return replace(self, hz=Image(shared + own.values, own.affine), by_run=())


@dataclass(frozen=True)
class Opposed:
    """The cleanest b=0 images of several encodings, in the scanner as the first one lay there."""

    views: list[EncodedImage]
    volumes: list[int | None]  # of the scan; None for those of field maps
    poses: np.ndarray  # (view, 4, 4): to the reconstruction, as they were found while distorted
    turns: np.ndarray  # (view, 4, 4): what each view's affine already includes


def opposed_views(
    series: Series,
    shot_poses: np.ndarray,
    extra: Sequence[tuple[Run, np.ndarray]],
    runs: Sequence[int],
) -> Opposed | None:
    """From the b=0 volumes of the scan's `runs` and of `extra` ones, if their encodings differ."""
    acquisition = series.acquisition
    scan, poses = acquisition.scan, acquisition.volume_poses(shot_poses)
    unweighted = (np.array(scan.shell_of_volume) == 0) & (scan.shells[0].bvalue == 0)
    volumes = np.flatnonzero(unweighted & np.isin(acquisition.run_of_volume, runs)).tolist()
    if not (extra or encoding_classes(acquisition.encoding_shifts[volumes]).any()):
        return None
    views = []
    for volume in volumes:
        run = acquisition.stack_of(volume).run
        image = series.read(volume, np.arange(run.stack_shape[0]), whole=True)
        views.append(_view(image, run, acquisition.encoding_shifts[volume]))
    for run, images in extra:
        for image, encoding in zip(images, run.encodings, strict=True):
            assert encoding is not None and encoding.readout is not None
            shift = np.array(run.affine)[:3, encoding.axis] * encoding.sign * encoding.readout
            views.append(_view(np.nan_to_num(image), run, shift))

    chosen = cleanest_views(views)
    if not encoding_classes(views[index].shift for index in chosen).any():
        return None
    # The first view gives the field its pose, so it should be a volume of the scan.
    chosen.insert(0, chosen.pop(int(np.argmin(chosen))))
    numbers = [volumes[index] if index < len(volumes) else None for index in chosen]
    pose = np.eye(4) if numbers[0] is None else poses[numbers[0]]
    # The estimate finds small movements itself, but must be told of a head that turned far.
    own = np.array([pose if volume is None else poses[volume] for volume in numbers])
    far = acquisition.pivot.distances(own, pose) > _FAR * acquisition.pivot.radius
    turns = np.where(far[:, None, None], np.linalg.inv(pose) @ own, np.eye(4))
    turned = [views[index].moved(turn) for index, turn in zip(chosen, turns, strict=True)]
    return Opposed(turned, numbers, own, turns)


def _view(image: np.ndarray, run: Run, shift: np.ndarray) -> EncodedImage:
    values = straightened(Image(image, run.stack_affine), run.nonlinearity).values
    return EncodedImage(values, run.stack_affine, shift)


def field_from_encodings(
    acquisition: Acquisition,
    opposed: Opposed,
    shot_poses: np.ndarray,
    mask: np.ndarray,
    *,
    threads: int = 1,
) -> tuple[B0Field, np.ndarray]:
    """The field under which the views agree, and better shot poses."""
    first, anchor, pose = opposed.views[0], opposed.volumes[0], opposed.poses[0]
    affine = np.linalg.inv(pose) @ acquisition.grid.affine
    found = estimate_field(opposed.views, affine, mask, threads=threads)
    magnitude = Image(first.image, first.affine) if anchor is None else None
    b0 = B0Field(Image(found.hz, affine), pose, anchor, magnitude)

    # Runs were first aligned while distorted; these poses are better.
    placed, better = shot_poses.copy(), pose @ found.poses @ opposed.turns
    for volume, old, new in reversed(
        list(zip(opposed.volumes, opposed.poses, better, strict=True))
    ):
        if volume is not None and acquisition.scan.supplied.motion is None:
            shots = acquisition.run_of_shot == acquisition.run_of_volume[volume]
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
    hz = b0.on(grid) + refine_field(groups, grid.affine, mask, threads=threads)
    # It stays the field of the head at its own pose, from which the field's changes are counted.
    pose = np.eye(4) if b0.pose is None else b0.pose
    there = Image(hz, np.linalg.solve(pose, grid.affine))
    return B0Field(there, pose, refined=True, warnings=b0.warnings, by_run=b0.by_run)
