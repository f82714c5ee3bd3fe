"""The B0 field from all the evidence: a measured map, opposite encodings, an undistorted image.

A map serves where it is reliable, unless the images contradict it. What it leaves open comes from
the encodings, or else from the anatomical image.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from shard_nipype.errors import InputError
from shard_nipype.geometry.resampling import Image, resample
from shard_nipype.geometry.smooth_image import finite
from shard_nipype.geometry.straighten import straightened
from shard_nipype.io.field_import import first_volume, load_field
from shard_nipype.io.images import read_series
from shard_nipype.model.slices import Series
from shard_nipype.motion.field_pose import place_field, without_constant_error
from shard_nipype.motion.in_anatomy import POOR_AGREEMENT, locate_brain
from shard_nipype.outputs.anatomy import read_anatomy
from shard_nipype.pipeline import field_warnings as say
from shard_nipype.pipeline.run_means import run_means
from shard_nipype.pipeline.step import Values
from shard_nipype.scan import EstimatedField, MeasuredField, RunsField
from shard_nipype.scanner.b0 import B0Field, Opposed, field_from_encodings, opposed_views
from shard_nipype.scanner.field_check import (
    FieldCheck,
    Trial,
    is_image_of_head,
    try_field,
)
from shard_nipype.scanner.field_estimate import complete_field, field_from_undistorted
from shard_nipype.scanner.field_scale import Evidence
from shard_nipype.scanner.field_views import EncodedImage, stretch_of, unwarped
from shard_nipype.scanner.gains import calibrated
from shard_nipype.scanner.term import Scanner
from shard_nipype.settings import Settings

logger = logging.getLogger("shard_nipype")

_ENCODINGS = "the phase encodings"
_FOLDED = 0.1  # of the brain: no head's field folds as much
_REACH = 0.08  # of the brain's radius: so far, a map's continuation is as good as its values
_UNCOVERED = 0.05  # of the brain: more is estimated, or warned of


def find_field(
    raw: Series,
    poses: np.ndarray,
    mask: np.ndarray,
    scanner: Scanner,
    field: B0Field | None,
    settings: Settings,
    threads: int,
) -> Values:
    """The field at its first pose, its check, and better poses. `field` is the first map's."""
    scan, series = raw.acquisition.scan, calibrated(raw, scanner)
    later = {run for each in scan.later_fields for run in each.runs}
    first = tuple(run for run in range(len(scan.runs)) if run not in later)
    found, checks = {}, list[FieldCheck]()
    for index, each in enumerate([RunsField(first, scan.field), *scan.later_fields]):
        if index:
            field = load_field(each.field) if isinstance(each.field, MeasuredField) else None
        search = _Search(series, poses, mask, each, settings, threads)
        found[each.runs], check = search.find(field)
        poses, checks = search.poses, [*checks, check]

    applied = {runs: b0 for runs, b0 in found.items() if b0}
    warnings = [warning for check in checks for warning in check.warnings]
    if applied:
        warnings += [say.borrowed(scan, runs) for runs in found if runs not in applied]
    for warning in warnings:
        logger.warning(warning)
    check = next((each for each in checks if each.source != "none"), checks[0])
    return {
        "field": _joined(raw, applied) if applied else None,
        "field_check": replace(check, warnings=tuple(warnings)),
        "poses": poses,
    }


def _joined(raw: Series, fields: dict[tuple[int, ...], B0Field]) -> B0Field:
    """The first field, with what the others add to it for their runs."""
    (_, first), *others = fields.items()
    if not others:
        return replace(first, reliability=None)
    assert first.pose is not None
    grid, by_run = raw.acquisition.grid, dict[int, Image]()
    for runs, own in others:
        extra = Image(own.on(grid) - first.on(grid), np.linalg.solve(first.pose, grid.affine))
        by_run |= dict.fromkeys(runs, extra)
    runs = tuple(range(len(raw.acquisition.stacks)))
    return replace(first, reliability=None, by_run=tuple(map(by_run.get, runs)))


@dataclass
class _Search:
    """For the field of some runs. Each kind of evidence is read when it is first needed."""

    series: Series
    poses: np.ndarray
    mask: np.ndarray
    wanted: RunsField
    settings: Settings
    threads: int

    def __post_init__(self) -> None:
        self.acquisition, self.grid = self.series.acquisition, self.series.acquisition.grid
        self.from_anatomy, self.warnings = self.settings.field_from_anat, list[str]()

    def find(self, measured: B0Field | None) -> tuple[B0Field | None, FieldCheck]:
        source, b0, check = self.wanted.field, None, FieldCheck()
        if measured and isinstance(source, MeasuredField):
            b0, check = self._measured(measured, source)
        if b0 is None and self.opposed and self.settings.estimate_field:
            b0, check = self._estimated(self.opposed)
        elif isinstance(source, EstimatedField) and not source.from_anatomy:
            raise InputError(
                self.acquisition.scan.runs[self.wanted.runs[0]].image,
                "has usable b=0 volumes of only one phase encoding, so no field can be estimated",
                "Look at the b=0 volumes, or correct without a field (--ignore fieldmaps).",
            )
        elif b0 is None and self.from_anatomy and self.anatomy:
            b0, check = self._anatomical(self.anatomy)
        return b0, replace(check, warnings=tuple(self.warnings))

    @cached_property
    def opposed(self) -> Opposed | None:
        source = self.wanted.field
        if source is None or (isinstance(source, EstimatedField) and source.from_anatomy):
            return None
        extra = [(run, read_series(run)) for run in source.extra_runs]
        return opposed_views(self.series, self.poses, extra, self.wanted.runs)

    @cached_property
    def contrasts(self) -> list[EncodedImage]:
        """On the grid, of one run's main encoding: the lowest shell, and the mean of the others."""
        acquisition = self.acquisition
        usable = np.bincount(acquisition.run_of_volume, acquisition.usable_volumes)
        run = max(self.wanted.runs, key=usable.__getitem__)
        lowest, *others = run_means(self.series, self.poses, run, self.threads).values()
        if not others:
            return [lowest]
        return [lowest, replace(lowest, image=np.mean([x.image for x in others], axis=0))]

    @cached_property
    def anatomy(self) -> Image | None:
        """In the reconstruction's world, if the scan has one that shows the same head."""
        if (path := self.acquisition.scan.undistorted) is None:
            return None
        try:
            image = straightened(read_anatomy(path), self.acquisition.scan.undistorted_nonlinearity)
        except InputError:
            if self.from_anatomy:
                raise
            return None  # it would only have served as a check
        brain = np.array([view.image for view in self.contrasts])
        head, pose, agreement = locate_brain(brain, self.grid, self.mask, image)
        if agreement >= POOR_AGREEMENT:
            return Image(head.values, np.linalg.solve(pose, head.affine))
        if self.from_anatomy:
            self.warnings.append(say.anatomy_unaligned(path, agreement))
        return None

    def _measured(self, b0: B0Field, source: MeasuredField) -> tuple[B0Field | None, FieldCheck]:
        name, (lowest, *_) = source.images[0].name, self.contrasts
        b0, given = b0.placed(self.acquisition, self.poses), b0.warnings
        if not b0.hz.values.any():
            self.warnings += given
            return (None if self.opposed or self.from_anatomy else b0), FieldCheck()
        b0 = place_field(self.acquisition, b0, self.poses, self.mask, lowest.image, coarse=True)
        if fault := self._no_field_at_all(b0, source):
            self.warnings += [*given, fault]
            return None, FieldCheck()

        if source.kind != "topup":  # whose constant comes from the images themselves
            b0, constant = without_constant_error(b0, self.contrasts, self.grid, self.mask)
            self.warnings += [say.constant_removed(name, constant)] if constant else []
        trials = []
        for trial in self._trials(b0, source):
            trials.append(trial)
            # A magnitude image may be distorted and an `_epi` mislabelled, so a later witness can
            # clear the field. The scan's own encodings have the last word.
            if not trials[0][1].harms or trial[1].helps or self._of_the_scan(trial[0]):
                break
        check = FieldCheck(source.kind)
        if trials:
            against, verdict, image = trials[-1] if trials[-1][1].helps else trials[0]
            check = self._checked(source.kind, b0, against, verdict, image)
            if verdict.harms:
                self.warnings += [*given, say.contradicted(name, against, verdict)]
                return None, replace(check, source="none")
            if multiple := verdict.better_scale:
                self.warnings.append(say.wrong_scale(name, against, multiple))
        b0, uncovered = self._completed(b0, name)
        return b0, replace(check, uncovered=uncovered)

    def _no_field_at_all(self, b0: B0Field, source: MeasuredField) -> str:
        """A warning if the scan alone shows that, without any witness."""
        name, grid, images = source.images[0].name, self.grid, [x.image for x in self.contrasts]
        if source.kind == "map":  # as it was given: cleaning takes an image's detail for noise
            values = finite(first_volume(source.images[0])[0])
            given = resample(Image(values, b0.affine), grid, mode="nearest")
            if is_image_of_head(given, images, self.mask):
                return say.not_a_field(name, source.hz_per_unit * np.median(given[self.mask]))
        stretch = stretch_of(b0.on(grid, order=1), grid.affine, self.contrasts[0].shift)
        folded = float(np.mean(stretch[self.mask] < 0))
        return say.folds(name, folded) if folded > _FOLDED else ""

    def _of_the_scan(self, witness: str) -> bool:
        return (
            witness == _ENCODINGS and self.opposed is not None and None not in self.opposed.volumes
        )

    def _trials(
        self, b0: B0Field, source: MeasuredField
    ) -> Iterator[tuple[str, Trial, Image | None]]:
        """Against each witness, the surest first: its name, the outcome, and its image."""
        assert b0.pose is not None
        if self.opposed:
            yield _ENCODINGS, self._try(b0, Evidence([self._views(self.opposed)])), None
        if b0.magnitude and source.magnitude:
            image = Image(b0.magnitude.values, b0.pose @ b0.magnitude.affine)
            yield source.magnitude.name, self._try(b0, self._beside(image)), image
        if self.anatomy and (path := self.acquisition.scan.undistorted):
            yield path.name, self._try(b0, self._beside(self.anatomy)), self.anatomy

    def _try(self, b0: B0Field, evidence: Evidence) -> Trial:
        evidence = replace(evidence, measured=Image(b0.hz.values, b0.affine))
        return try_field(evidence, self.grid.affine, self._covered(b0), threads=self.threads)

    def _beside(self, undistorted: Image) -> Evidence:
        return Evidence(contrasts=self.contrasts, undistorted=undistorted)

    def _views(self, opposed: Opposed) -> Sequence[EncodedImage]:
        """In the reconstruction's world."""
        return [view.moved(opposed.poses[0]) for view in opposed.views]

    def _checked(
        self, source: str, b0: B0Field, against: str, trial: Trial, image: Image | None = None
    ) -> FieldCheck:
        pictures: tuple[np.ndarray, ...] = ()
        if image:
            lowest, affine = self.contrasts[0], np.linalg.solve(trial.to_undistorted, image.affine)
            after = unwarped(lowest.image, b0.on(self.grid), self.grid.affine, lowest.shift)
            other = resample(Image(image.values, affine), self.grid)
            pictures = lowest.image, after, other, self.mask.astype(np.float32)
        return FieldCheck(
            source,
            against,
            left=trial.left(),
            left_if_reversed=trial.left(-1),
            pictures=tuple(Image(values, self.grid.affine) for values in pictures),
        )

    def _covered(self, b0: B0Field) -> np.ndarray:
        """The part of the brain that the field reaches; all of it, if it reaches none."""
        reached = self.mask & self._reached(b0)
        return reached if reached.any() else self.mask

    def _reached(self, b0: B0Field) -> np.ndarray:
        if b0.reliability is None or b0.pose is None:
            return np.ones_like(self.mask)
        there = Image(b0.reliability.values, b0.pose @ b0.reliability.affine)
        if not (known := resample(there, self.grid) > 0.5).any():
            return known
        reach = max(_REACH * self.acquisition.pivot.radius, 1.5 * self.grid.spacing.max())
        return ndimage.distance_transform_edt(~known, self.grid.spacing[::-1]) <= reach

    def _completed(self, b0: B0Field, name: str) -> tuple[B0Field, float]:
        """With the part of the brain that it misses estimated, if anything else shows that."""
        uncovered = float(np.mean(~self._reached(b0)[self.mask]))
        if uncovered <= _UNCOVERED:
            return b0, uncovered
        if self.opposed and self.settings.estimate_field:
            evidence, other = Evidence([self._views(self.opposed)]), _ENCODINGS
        elif self.from_anatomy and self.anatomy:
            evidence, other = self._beside(self.anatomy), "the anatomical image"
        else:
            self.warnings.append(say.uncovered(name, uncovered))
            return b0, uncovered
        assert b0.reliability and b0.pose is not None
        known = resample(Image(b0.reliability.values, b0.pose @ b0.reliability.affine), self.grid)
        evidence = replace(
            evidence,
            measured=Image(b0.on(self.grid), self.grid.affine),
            reliability=Image(known, self.grid.affine),
        )
        hz = complete_field(evidence, self.grid.affine, self.mask, threads=self.threads)
        self.warnings.append(say.completed(name, uncovered, other))
        return replace(b0, hz=Image(hz, np.linalg.solve(b0.pose, self.grid.affine))), uncovered

    def _estimated(self, opposed: Opposed) -> tuple[B0Field, FieldCheck]:
        b0, self.poses = field_from_encodings(
            self.acquisition, opposed, self.poses, self.mask, threads=self.threads
        )
        trial = self._try(b0, Evidence([self._views(opposed)]))
        return b0, self._checked("estimated", b0, _ENCODINGS, trial)

    def _anatomical(self, anatomy: Image) -> tuple[B0Field | None, FieldCheck]:
        path, evidence = self.acquisition.scan.undistorted, self._beside(anatomy)
        assert path is not None
        found = field_from_undistorted(evidence, self.grid.affine, self.mask, threads=self.threads)
        if found is None:
            self.warnings.append(say.no_distortion(path))
            return None, FieldCheck()
        b0, image = B0Field(found.hz, np.eye(4)), found.undistorted
        self.warnings.append(say.from_anatomy(path))
        return b0, self._checked(
            "anatomy", b0, path.name, self._try(b0, self._beside(image)), image
        )
