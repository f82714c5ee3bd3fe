"""A scan's description, resolved and checked before any image data is read.

Everything is a plain value with a complete `repr`, which is what Nipype's cache hashes.

Series are held in *stack order*: a C-ordered float32 array (volume, slice, row, column), where
column and row are the file's two in-plane axes, the lower one first.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from shard_nipype.finding import Sentence

Vector = tuple[float, float, float]
Matrix = tuple[tuple[float, ...], ...]

NOMINAL_READOUT = 0.05  # seconds: a typical total readout time, for runs that state none
# The cosine of 45°. Phase encodings that are closer than this count as the same direction.
SAME_DIRECTION = 0.5**0.5


@dataclass(frozen=True)
class Encoding:
    """A volume's phase encoding. Signal from voxel p lands at p + Hz × sign × readout."""

    axis: int  # a voxel axis of the file
    sign: int = 0  # 0 where unknown
    readout: float | None = None  # seconds
    assumed_sign: int = 1  # used where `sign` is 0; chosen so that all runs agree in the world

    @property
    def polarity(self) -> int:
        """The sign, known or assumed."""
        return self.sign or self.assumed_sign


ALL_AXES: tuple[Vector, ...] = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))


@dataclass(frozen=True)
class Nonlinearity:
    """The gradients' non-linearity, as one image has it. See `geometry/warp.py`."""

    coefficients: Path  # the vendor's file, whose numbers are kept nowhere else
    # Perpendicular world directions along which the scanner has left the image bent.
    bent_axes: tuple[Vector, ...] = ALL_AXES


@dataclass(frozen=True)
class Run:
    """One series on disk."""

    image: Path
    shape: tuple[int, int, int]  # in the file's voxel order
    affine: Matrix  # the file's voxel indices to world mm
    volumes: tuple[int, ...]  # the file's volumes that are used; the next three follow this
    bvalues: tuple[float, ...]  # s/mm², after any scaling by the vectors' lengths
    directions: tuple[Vector, ...]  # unit vectors in world axes; zero at b=0
    encodings: tuple[Encoding | None, ...]
    slice_axis: int
    shots: tuple[tuple[int, ...], ...]  # each shot's slices; in time order where `timed`
    timed: bool  # whether the order of the shots is known; if not, a volume has one pose
    thickness: float  # mm
    profile: tuple[float, ...] | None = None  # weights one slice apart; None for a Gaussian
    phase: Path | None = None
    repetition_time: float | None = None
    echo_time: float | None = None
    partial_fourier: float | None = None  # the acquired fraction, where known to be under 1
    simulation_id: str | None = None  # from `shard simulate`, so that `shard score` can check it
    nonlinearity: Nonlinearity | None = None

    @property
    def voxel_sizes(self) -> np.ndarray:
        """Along the file's axes, in mm."""
        return np.linalg.norm(np.array(self.affine)[:3, :3], axis=0)

    @property
    def stack_axes(self) -> tuple[int, int, int]:
        """The file's axes that are column, row and slice."""
        column, row = (axis for axis in range(3) if axis != self.slice_axis)
        return column, row, self.slice_axis

    @property
    def stack_shape(self) -> tuple[int, int, int]:
        """(slices, rows, columns)."""
        columns, rows, slices = (self.shape[axis] for axis in self.stack_axes)
        return slices, rows, columns

    @property
    def stack_affine(self) -> np.ndarray:
        """(column, row, slice, 1) to world mm."""
        return np.array(self.affine)[:, [*self.stack_axes, 3]]

    def with_volumes(self, kept: Sequence[int]) -> "Run":
        """The run with only some of its used volumes."""
        names = "volumes", "bvalues", "directions", "encodings"
        parts: dict[str, Any] = {x: tuple(getattr(self, x)[index] for index in kept) for x in names}
        return replace(self, **parts)

    def to_stack_order(self, image: np.ndarray) -> np.ndarray:
        """A view of (i, j, k, ...) as (..., slice, row, column)."""
        return image.transpose(*self.stack_axes, *range(3, image.ndim)).T

    def to_file_order(self, stack: np.ndarray) -> np.ndarray:
        """The inverse of `to_stack_order`."""
        return stack.T.transpose(*np.argsort(self.stack_axes), *range(3, stack.ndim))


@dataclass(frozen=True)
class Shell:
    bvalue: float  # the mean over its volumes; 0 for unweighted ones
    order: int  # of its spherical harmonics
    directions: int  # the number of distinct directions
    # In a scan without shells, `bvalue` is a node of the radial basis, and this is the range of
    # b-values of the volumes that lie nearest to it. See `model/qspace.py`.
    span: tuple[float, float] | None = None


@dataclass(frozen=True)
class MeasuredField:
    """A B0 field that was measured, or estimated elsewhere.

    It belongs to the head's pose in `volume` of the scan, or to the pose in `magnitude`.
    """

    kind: Literal["map", "topup", "phasediff"]
    images: tuple[Path, ...]  # the map; the coefficients; a phase difference, or two phases
    hz_per_unit: float = 1.0  # for the kind "map"
    echo_times: tuple[float, float] | None = None  # for the kind "phasediff", in seconds
    reference: Path | None = None  # the grid of topup's coefficients
    magnitude: Path | None = None
    volume: int | None = None
    nonlinearity: Nonlinearity | None = None  # of the field and its magnitude
    extra_runs: tuple[Run, ...] = ()  # the b=0 volumes of `_epi` maps, which check and complete it


@dataclass(frozen=True)
class EstimatedField:
    """A B0 field to be estimated from the scan's b=0 volumes and those of `_epi` field maps."""

    extra_runs: tuple[Run, ...] = ()  # holding their b=0 volumes only
    nominal: bool = False  # the readout times are guessed, and so is the scale in Hz
    from_anatomy: bool = False  # from `Scan.undistorted` instead; the sign may be guessed too


@dataclass(frozen=True)
class RunsField:
    """The field of some of a scan's runs, which were acquired with a shim of their own."""

    runs: tuple[int, ...]
    field: MeasuredField | EstimatedField | None


@dataclass(frozen=True)
class Anatomy:
    """The anatomical image in whose space the scan is also written."""

    image: Path
    space: str  # "T1w", "T2w" or "ACPC"
    spacing: Vector  # of the outputs in that space, along x, y and z in mm
    source: str  # the image, as sidecars name it
    mask: Path | None = None  # of its brain, from another pipeline
    written: bool = True  # whether this scan copies the image to the outputs; one per session does
    nonlinearity: Nonlinearity | None = None  # of the image and its mask
    contrast: str = "T1w"
    voxels: int = 0  # of the image, which is held whole
    # The outputs' voxel axes, if they are the world's and not the image's. LPS is for QSIRecon.
    axes: Literal["LAS", "LPS"] | None = None
    # Transforms and segmentations from another pipeline, each after its name in the outputs.
    copies: tuple[tuple[str, Path], ...] = ()


@dataclass(frozen=True)
class Supplied:
    """Weights, scales and motion that the user supplied. Volumes are counted across the runs."""

    slice_weights: tuple[float, ...] | None = None  # a factor per slice
    slice_scales: Matrix | None = None  # (slice, shell): multiplies the data
    voxel_weights: Path | None = None  # 3-D, or 4-D with the scan's volumes; on the runs' grid
    motion: Matrix | None = None  # fixed: μ for each shot, in the order of `Run.shots`
    weights: tuple[float, ...] | None = None  # fixed: one for each shot, likewise


@dataclass(frozen=True)
class Scan:
    """The runs of one session that are reconstructed together, in order of acquisition."""

    name: str  # the shared entities, such as "sub-01_ses-a_acq-fast": the outputs' prefix
    subject: str  # without "sub-"
    session: str | None
    runs: tuple[Run, ...]  # the first one gives the output's grid
    shells: tuple[Shell, ...]  # by rising b-value
    shell_of_volume: tuple[int, ...]
    field: MeasuredField | EstimatedField | None = None  # only with signs and readout times
    mask: Path | None = None
    supplied: Supplied = Supplied()
    in_dataset: bool = False  # whether its runs are part of a BIDS dataset, and not plain files
    assumptions: tuple[str, ...] = ()
    warnings: tuple[Sentence, ...] = ()
    mask_volume: int | None = None  # the volume on which the mask was drawn, across runs
    unusable_volumes: tuple[int, ...] = ()  # across runs; they get no weight in any estimate
    anatomy: Anatomy | None = None
    dataset_link: str = "raw"  # its dataset's name in the output folder's `DatasetLinks`
    later_fields: tuple[RunsField, ...] = ()  # `field` is that of the other runs
    undistorted: Path | None = None  # an anatomical image, to check or estimate the field with
    undistorted_nonlinearity: Nonlinearity | None = None

    @property
    def folder(self) -> Path:
        return derivatives_folder(self.subject, self.session)

    def linked(self, source: str) -> str:
        """A file as sidecars name it. Planning calls every dataset `raw`."""
        return source.replace("bids:raw:", f"bids:{self.dataset_link}:")

    @property
    def images(self) -> list[Path]:
        """The runs' files, each once: a file may hold several runs."""
        return list(dict.fromkeys(run.image for run in self.runs))

    @property
    def run_names(self) -> str:
        """The runs' file names, with which a warning about the whole scan starts."""
        return self.names_of(range(len(self.runs)))

    def names_of(self, runs: Iterable[int]) -> str:
        """The file names of some runs, each once."""
        return ", ".join(image.name for image in dict.fromkeys(self.runs[x].image for x in runs))

    @property
    def nonlinearity(self) -> Nonlinearity | None:
        """The first run's. All share the coil, but the scanner may have corrected only some."""
        return self.runs[0].nonlinearity

    @property
    def samples(self) -> int:
        return sum(int(np.prod(run.shape)) * len(run.volumes) for run in self.runs)

    @property
    def bvalues(self) -> np.ndarray:
        return np.concatenate([run.bvalues for run in self.runs])

    @property
    def directions(self) -> np.ndarray:
        return np.concatenate([run.directions for run in self.runs])

    @property
    def files(self) -> tuple[Path, ...]:
        """The files that are read while the scan is corrected."""
        fields = [x for x in (self.field, *(each.field for each in self.later_fields)) if x]
        runs = [*self.runs, *(run for field in fields for run in field.extra_runs)]
        paths = [path for run in runs for path in (run.image, run.phase)]
        paths += [self.mask, self.supplied.voxel_weights, self.undistorted]
        paths += [self.nonlinearity.coefficients] if self.nonlinearity else []
        if self.anatomy:
            paths += [self.anatomy.image, self.anatomy.mask, *dict(self.anatomy.copies).values()]
        for field in (each for each in fields if isinstance(each, MeasuredField)):
            paths += [*field.images, field.reference, field.magnitude]
        return tuple(path for path in paths if path is not None)


def derivatives_folder(subject: str, session: str | None) -> Path:
    """Where a scan's derivatives go, within the output folder."""
    return Path(f"sub-{subject}", *([f"ses-{session}"] if session else []), "dwi")
