"""Which runs of a session can be reconstructed together, and in what order they were acquired."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import combinations, groupby

import numpy as np

from shard_nipype.errors import InputError
from shard_nipype.io.findings import Findings
from shard_nipype.io.names import natural_key
from shard_nipype.planning.encodings import world_direction
from shard_nipype.planning.runs import RunFiles, echo_time, names_of
from shard_nipype.scan import SAME_DIRECTION, Encoding, Run, Scan

SAME_ECHO_SECONDS = 0.0005
_SHORTEST_RUNS = 4  # volumes on average: encodings that change sooner are interleaved in one run
_DAY = 86400.0
_CLOCK = re.compile(r"(?:^|[T ])(\d\d?):?(\d\d?):?(\d\d?(?:\.\d+)?)(?:Z|[+-][\d:]+)?$", re.A)
_ANATOMICAL = re.compile(r"(AP|PA|LR|RL|SI|IS)$")


def in_acquisition_order(runs: Sequence[RunFiles]) -> tuple[list[RunFiles], bool]:
    """The runs as listed, by time or by series number, and whether any is known; else by name."""
    runs = sorted(runs, key=lambda series: natural_key(series.image.name))
    for clock in (_positions, _dates_and_times, _times_of_day, _series_numbers):
        keys = clock(runs)
        if len(keys) == len(runs) and len(set(keys)) > 1:
            return [runs[index] for index in sorted(range(len(runs)), key=keys.__getitem__)], True
    return runs, False


def _positions(runs: Sequence[RunFiles]) -> list:
    return [series.position for series in runs if series.position is not None]


def _seconds(text: str) -> list[float]:
    match = _CLOCK.search(text)
    return [3600 * int(match[1]) + 60 * int(match[2]) + float(match[3])] if match else []


def _dates_and_times(runs: Sequence[RunFiles]) -> list:
    stamps = [str(series.sidecar.get("AcquisitionDateTime")) for series in runs]
    return [(stamp[:10], time) for stamp in stamps for time in _seconds(stamp)]


def _times_of_day(runs: Sequence[RunFiles]) -> list:
    stamps = [str(series.sidecar.get("AcquisitionTime")) for series in runs]
    times = [time for stamp in stamps for time in _seconds(stamp)]
    return [time + _DAY if max(times) - time > _DAY / 2 else time for time in times]  # midnight


def _series_numbers(runs: Sequence[RunFiles]) -> list:
    with suppress(InputError):
        return [number for series in runs if (number := series.sidecar.number("SeriesNumber"))]
    return []


def partition(
    runs: Sequence[RunFiles], difference: Callable[[RunFiles, RunFiles], str]
) -> list[list[RunFiles]]:
    """Groups, each in the given order, within which no two runs differ."""
    groups: list[list[RunFiles]] = []
    for series in runs:
        fitting = (group for group in groups if not any(difference(series, x) for x in group))
        if (group := next(fitting, None)) is None:
            groups.append([series])
        else:
            group.append(series)
    return groups


def protocol_difference(one: RunFiles, other: RunFiles) -> str:
    """Why two runs cannot be one scan, whatever their distortion; empty where they can."""
    if one.sidecar.labels("MultipartID") != other.sidecar.labels("MultipartID"):
        return "their MultipartIDs differ"
    if not same_echo_time(one, other):
        return "their echo times differ, or only one is known"
    for key in ("rec", "echo", "desc"):
        if one.entities.get(key) != other.entities.get(key):
            return f"their {key} labels differ, so they may be two versions of one acquisition"
    if one.usable and other.usable and not one.header.overlaps(other.header):
        return "their fields of view hardly overlap"
    return ""


def same_echo_time(one: RunFiles, other: RunFiles) -> bool:
    times = []
    for series in (one, other):
        with suppress(InputError):
            times.append(echo_time(series.sidecar) or 0.0)
    return len(times) < 2 or abs(times[0] - times[1]) <= SAME_ECHO_SECONDS


def encoding_difference(one: RunFiles, other: RunFiles) -> str:
    """Why two runs are evidently distorted differently; empty where they are not."""
    labels = _direction_label(one), _direction_label(other)
    if all(labels) and labels[0] != labels[1]:
        anatomical = all(_ANATOMICAL.fullmatch(label) for label in labels)
        if anatomical or not (is_signed(one) and is_signed(other)):
            return f"their names give the directions {labels[0]} and {labels[1]}"
    if not (_encodings(one) and _encodings(other)):
        return ""
    if _encodings_within(one, other) and _encodings_within(other, one):
        return ""
    if not (_encodings_within(one, other, np.inf) and _encodings_within(other, one, np.inf)):
        return "their phase encodings differ"
    sizes = [x.header.voxel_sizes[min(each.axis for each in _encodings(x))] for x in (one, other)]
    if max(sizes) > 1.05 * min(sizes):
        return (
            f"their voxel sizes differ ({sizes[0]:.3g} and {sizes[1]:.3g} mm along the phase "
            "encoding), so they are distorted by different amounts"
        )
    return "their readout times differ, so they are distorted by different amounts"


def is_signed(series: RunFiles) -> bool:
    return all(each and each.sign for each in series.run.encodings)


def _direction_label(series: RunFiles) -> str:
    if label := series.entities.get("dir", "").upper():
        return match[1] if (match := _ANATOMICAL.search(label)) else label
    label = series.entities.get("acq", "")
    match = _ANATOMICAL.search(label.upper() if len(label) == 2 else label)
    return match[1] if match else ""


def _encodings(series: RunFiles) -> set[Encoding]:
    return {each for each in series.run.encodings if each}


def _encodings_within(one: RunFiles, other: RunFiles, factor: float = 1.25) -> bool:
    """Whether each encoding of one run distorts like one of the other, to within a factor."""

    def alike(first: Encoding, second: Encoding) -> bool:
        cosine = world_direction(one.run, first) @ world_direction(other.run, second)
        if (cosine if first.sign and second.sign else abs(cosine)) < SAME_DIRECTION:
            return False
        if first.readout is None or second.readout is None:
            return True
        ratio = first.readout * one.header.voxel_sizes[first.axis]
        ratio /= second.readout * other.header.voxel_sizes[second.axis]
        return bool(1 / factor < ratio < factor)

    return all(any(alike(a, b) for b in _encodings(other)) for a in _encodings(one))


def check_labels_agree(runs: Sequence[RunFiles]) -> None:
    """Runs named AP and PA with one direction between them would be unwarped the wrong way."""
    for one, other in combinations(runs, 2):
        labels = _direction_label(one), _direction_label(other)
        opposite = _ANATOMICAL.fullmatch(labels[0]) and labels[0] == labels[1][::-1]
        if opposite and len(_encodings(one)) == 1 and _encodings_within(one, other):
            cause = (
                f"is named as the opposite of {other.image.name}, but both have the same phase "
                "encoding"
            )
            remedy = "Correct PhaseEncodingDirection in one sidecar, or with --metadata."
            raise InputError(one.image, cause, remedy)


def review_merge(runs: Sequence[RunFiles], unwarped: bool, findings: Findings) -> None:
    """Warns of differences between runs that are merged."""
    if len(runs) < 2:
        return
    apart = "pass --separate-all-dwis to correct each run on its own"
    names = names_of(runs)
    if not in_acquisition_order(runs)[1]:
        findings.assumptions.append(
            "The runs have no AcquisitionTime, so they are taken in the order of their names."
        )
    if not all(map(is_signed, runs)):
        findings.warn(
            "encoding-assumed",
            "check",
            f"{names}: the runs are taken to share a phase-encoding direction, although not all "
            f"their sidecars give one. Add PhaseEncodingDirection, or {apart}.",
        )
    times = [time for series in runs if (time := series.run.repetition_time)]
    if times and max(times) > 1.1 * min(times):
        findings.warn(
            "repetition-times-differ",
            "check",
            f"{names}: the runs' repetition times range from {min(times):g} to {max(times):g} s, "
            "so their contrast differs, and only their overall intensity is matched. If that "
            f"matters, {apart}.",
        )
    sizes = np.array([np.sort(series.header.voxel_sizes) for series in runs])
    if np.any(sizes.max(axis=0) > 1.05 * sizes.min(axis=0)):
        findings.warn(
            "voxel-sizes-differ",
            "note",
            f"{names}: the runs' voxel sizes differ, and the outputs get those of the first. To "
            f"keep each run's own, {apart}.",
        )
    if unwarped and len({str(s) for x in runs if (s := x.sidecar.get("ShimSetting"))}) > 1:
        findings.warn(
            "shims-differ",
            "check",
            f"{names}: the runs' ShimSettings differ, but one B0 field is applied to all of them. "
            "Check the distortion correction in the report.",
        )


def with_runs_told_apart(scan: Scan) -> Scan:
    """Undoes the joining of runs with different encodings in one file.

    Between them the head can jump, and the scanner sets its frequency and its gain anew.
    """
    runs, places = list[Run](), []
    for run in scan.runs:
        blocks = [list(x) for _, x in groupby(range(len(run.volumes)), run.encodings.__getitem__)]
        interleaved = len(run.volumes) < _SHORTEST_RUNS * len(blocks)
        parts = [run] if interleaved else list(map(run.with_volumes, blocks))
        places.append(range(len(runs), len(runs) + len(parts)))
        runs += parts
    later_fields = tuple(
        replace(each, runs=tuple(place for run in each.runs for place in places[run]))
        for each in scan.later_fields
    )
    return replace(scan, runs=tuple(runs), later_fields=later_fields)
