"""Every check of a scan's loaded images, in the order in which they depend on each other."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from shard_nipype.errors import volumes_named
from shard_nipype.finding import Finding
from shard_nipype.io.images import read_series
from shard_nipype.model.directions import distinct_directions, supported_order
from shard_nipype.parallel import serial_blas
from shard_nipype.scan import SAME_DIRECTION, EstimatedField, MeasuredField, Run, Scan, Shell
from shard_nipype.screening import brightness
from shard_nipype.screening.axes import compare_axes
from shard_nipype.screening.encodings import compare_parts, parts_of, split_part
from shard_nipype.screening.intensities import check_intensities
from shard_nipype.screening.missing_slices import check_missing_slices
from shard_nipype.screening.series import ScreenedRun
from shard_nipype.screening.tables import realign_table


def screen_scan(scan: Scan, runs: list[np.ndarray], *, threads: int = 1) -> Scan:
    """The scan as its images show it to be, with a warning for each contradiction.

    `runs` are finite float32 arrays (volume, slice, row, column), and may be repaired in place.
    The result has as many runs and volumes. Its gradients, shells, encodings and field may differ.
    """
    starts = np.cumsum([0, *map(len, runs)]).tolist()
    own = [ScreenedRun(*each, threads) for each in zip(scan.runs, runs, starts, strict=False)]
    with serial_blas():
        for screened in own:
            check_intensities(screened)
            screened.make_thumbnails()
        for screened in own:
            brightness.find_empty(screened, others=[x for x in own if x is not screened])
            _screen_run(screened)
        compare_axes(own)
        extra = _field_maps(scan, threads)
        field, warnings = _screen_encodings(scan, own, extra)
    unusable = np.flatnonzero(np.concatenate([~screened.usable for screened in own])).tolist()
    revised = replace(scan, runs=tuple(screened.run for screened in own), field=field)
    if revised.bvalues.tolist() != scan.bvalues.tolist():
        revised = _with_shells_of(scan, revised)
    revised = _without_volumes(revised, unusable, warnings)
    for screened, start in zip(own, starts, strict=False):
        screened.take_back(
            {x for x in screened.unusable if start + x not in revised.unusable_volumes}
        )
    found = (text for screened in own + extra for text in screened.warnings)
    return replace(revised, warnings=(*scan.warnings, *found, *warnings))


def _screen_run(screened: ScreenedRun) -> None:
    brightness.find_copies(screened)
    if brightness.undo_scales(screened):
        screened.make_thumbnails()
    brightness.find_computed(screened)
    realign_table(screened)
    brightness.find_misfits(screened)
    brightness.check_attenuation(screened)
    check_missing_slices(screened)


def _field_maps(scan: Scan, threads: int) -> list[ScreenedRun]:
    maps = []
    for run in scan.field.extra_runs if isinstance(scan.field, EstimatedField) else ():
        series = np.nan_to_num(read_series(run, threads=threads), copy=False, posinf=0, neginf=0)
        maps.append(screened := ScreenedRun(run, series, start=None, threads=threads))
        screened.make_thumbnails()
        brightness.find_empty(screened, "These volumes are not used to estimate the B0 field.")
    return maps


def _screen_encodings(
    scan: Scan, own: list[ScreenedRun], extra: list[ScreenedRun]
) -> tuple[MeasuredField | EstimatedField | None, list[str]]:
    """Revises the runs' encodings. Returns the field that can still be had, and any warning."""
    field = scan.field
    from_anatomy = isinstance(field, EstimatedField) and field.from_anatomy
    has_field = field is not None and not from_anatomy  # whose sign may be a guess
    for part in [part for screened in own + extra for part in parts_of(screened)]:
        split_part(part, has_field)
    contradicted = compare_parts([x for each in own + extra for x in parts_of(each)], has_field)
    if from_anatomy:
        return field, []
    if isinstance(field, MeasuredField) and contradicted:
        cause = (
            f"{field.images[0].name} is not applied, because the images contradict the stated "
            "phase encodings"
        )
    elif isinstance(field, EstimatedField) and not _opposed(own + extra):
        cause = (
            f"No field is estimated for {scan.run_names}, because no usable b=0 volumes have "
            "opposite phase encodings"
        )
    elif isinstance(field, EstimatedField):
        return replace(field, extra_runs=tuple(_usable(x) for x in extra if x.usable.any())), []
    else:
        return field, []
    effect = "Susceptibility distortion is not corrected; see the other warnings for the volumes"
    return None, [Finding("field-not-applied", "check", f"{cause}. {effect} concerned.")]


def _opposed(runs: Sequence[ScreenedRun]) -> bool:
    parts = (part for screened in runs for part in parts_of(screened))
    directions = np.array(
        [x.direction for x in parts if np.any((x.owner.usable & (x.owner.bvalues == 0))[x.volumes])]
    )
    return bool(len(directions) and (directions @ directions.T).min() < -SAME_DIRECTION)


def _usable(screened: ScreenedRun) -> Run:
    return screened.run.with_volumes(np.flatnonzero(screened.usable).tolist())


def _with_shells_of(planned: Scan, revised: Scan) -> Scan:
    """Puts each volume in the planned shell of its new b-value, of which there always is one."""
    nearest = np.abs(revised.bvalues[:, None] - planned.bvalues).argmin(axis=1)
    used, labels = np.unique(np.array(planned.shell_of_volume)[nearest], return_inverse=True)
    highest = max(shell.order for shell in planned.shells)
    shells = []
    for label, shell in enumerate(planned.shells[index] for index in used):
        if shell.span:
            own = revised.bvalues[labels == label]
            shell = replace(shell, span=(float(own.min()), float(own.max())))
        elif shell.bvalue:
            distinct = distinct_directions(revised.directions[labels == label])
            # A shell that took another's volumes may support that one's order.
            limit = highest if len(distinct) > shell.directions else shell.order
            shell = Shell(shell.bvalue, supported_order(distinct, limit), len(distinct))
        shells.append(shell)
    supplied = planned.supplied
    if supplied.slice_scales:
        scales = tuple(tuple(row[index] for index in used) for row in supplied.slice_scales)
        supplied = replace(supplied, slice_scales=scales)
    return replace(
        revised, shells=tuple(shells), shell_of_volume=tuple(labels.tolist()), supplied=supplied
    )


def _without_volumes(scan: Scan, unusable: list[int], warnings: list[str]) -> Scan:
    """Lowers the orders to what the other volumes determine. No shell is left without a volume."""
    labels, shells = np.array(scan.shell_of_volume), list(scan.shells)
    lost = np.isin(np.arange(len(labels)), unusable)
    for label in np.unique(labels[lost]):
        shell, members = shells[label], labels == label
        if lost[members].all():
            lost[members] = False
            warnings.append(
                Finding(
                    "shell-unusable",
                    "fail",
                    f"{scan.run_names}: no usable volume is left at b={shell.bvalue:.0f}, so the "
                    "corrected series holds no true signal in "
                    f"{volumes_named(np.flatnonzero(members))}. Do not use that b-value.",
                )
            )
        elif shell.bvalue and not shell.span:  # a node's order rests on all the volumes
            distinct = distinct_directions(scan.directions[members & ~lost])
            order = supported_order(distinct, shell.order, surplus=1.0)
            shells[label] = Shell(shell.bvalue, order, len(distinct))
            if order < shell.order:
                warnings.append(
                    Finding(
                        "order-lowered",
                        "check",
                        f"{scan.run_names}: the b={shell.bvalue:.0f} shell has {len(distinct)} "
                        f"usable directions left, so it is fitted with harmonic order {order} "
                        f"instead of {shell.order}.",
                    )
                )
    volumes = tuple(np.flatnonzero(lost).tolist())
    return replace(scan, shells=tuple(shells), unusable_volumes=volumes)
