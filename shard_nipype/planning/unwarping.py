"""Whether a scan's susceptibility distortion can be corrected, and with which B0 field."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from shard_nipype.errors import InputError
from shard_nipype.io.findings import Findings
from shard_nipype.planning.companions import Companions, field_sources
from shard_nipype.planning.encodings import estimated_readout, world_direction
from shard_nipype.planning.fieldmaps import NOMINAL_SCALE, FieldFiles, check_overlap
from shard_nipype.planning.merging import check_labels_agree, is_signed, same_echo_time
from shard_nipype.planning.runs import RunFiles, names_of, unweighted_part
from shard_nipype.scan import NOMINAL_READOUT, SAME_DIRECTION, EstimatedField, Run
from shard_nipype.settings import Settings

_SIMILAR_ECHO_SECONDS = 0.015  # this changes the contrast of fluid to white matter by a fifth
# Runs that agree in these, and in their grid, have one readout time.
_READOUT_KEYS = (
    "PixelBandwidth", "EchoTrainLength", "ParallelReductionFactorInPlane", "AcquisitionMatrixPE",
    "BandwidthPerPixelPhaseEncode", "WaterFatShift", "PercentPhaseFOV", "EchoTime",
)  # fmt: skip


class MissingEncoding(InputError):
    """A field is given for runs that do not say how it displaces them."""


@dataclass
class Unwarping:
    runs: list[Run]  # with the readout times that the field needs
    measured: FieldFiles | None = None  # a field found in the dataset; None if --field names one
    estimated: EstimatedField | None = None
    obstacle: str = ""  # why there is no field, and the remedy; empty where there is one
    findings: Findings = field(default_factory=Findings)
    extra_runs: tuple[Run, ...] = ()  # `_epi` maps beside a measured field
    # Where runs have fields of their own: the places of each set of runs, and its choice.
    parts: list[tuple[tuple[int, ...], "Unwarping"]] = field(default_factory=list)


def choose_field(
    members: Sequence[RunFiles],
    others: Sequence[RunFiles],
    companions: Companions,
    settings: Settings,
) -> Unwarping:
    """A measured field where one applies, else one to estimate. `others` are the session's."""
    choice = Unwarping([series.run for series in members])
    if "fieldmaps" in settings.ignore:
        choice.obstacle = "fieldmaps are ignored"
        return choice
    groups = [list(members)] if settings.field else _by_field(members, companions)
    if len(groups) > 1:
        parts = [choose_field(group, others, companions, settings) for group in groups]
        if not any(part.obstacle for part in parts):
            return _of_parts(members, groups, parts)
    with choice.findings.collecting():
        _choose(choice, members, others, companions, settings)
    if len(groups) > 1 and not choice.obstacle:
        choice.findings.warn(
            "field-pooled",
            "check",
            f"{names_of(members)}: the sidecars give the runs different B0 fields, but not all of "
            "those can be found, so one field is applied to all. Check the distortion correction "
            "in the report, or pass --separate-all-dwis.",
        )
    return choice


def _by_field(members: Sequence[RunFiles], companions: Companions) -> list[list[RunFiles]]:
    """Runs share a field unless their labels or their maps say otherwise."""
    groups: list[tuple[set[object], list[RunFiles]]] = []
    for series in members:
        labels: set[object] = {*field_sources(series), *series.sidecar.labels("B0FieldIdentifier")}
        labels |= {*companions.measured_for(series)}
        sharing = [x for x in groups if not (labels and x[0]) or labels & x[0]]
        sharing = sharing if labels else sharing[-1:]  # the shim stays until it is changed
        runs = [series, *(run for _, own in sharing for run in own)]
        groups = [group for group in groups if not any(group is x for x in sharing)]
        groups.append((labels.union(*(own for own, _ in sharing)), runs))
    ordered = [sorted(runs, key=members.index) for _, runs in groups]
    return sorted(ordered, key=lambda runs: members.index(runs[0]))


def _of_parts(
    members: Sequence[RunFiles], groups: list[list[RunFiles]], parts: list[Unwarping]
) -> Unwarping:
    whole = Unwarping([series.run for series in members])
    for group, part in zip(groups, parts, strict=True):
        places = tuple(map(members.index, group))
        for place, run in zip(places, part.runs, strict=True):
            whole.runs[place] = run
        whole.parts.append((places, part))
        whole.findings.extend(part.findings)
    whole.findings.assumptions.append(
        f"These have a B0 field each: {'; '.join(map(names_of, groups))}. The first is written."
    )
    return whole


def _choose(
    choice: Unwarping,
    members: Sequence[RunFiles],
    others: Sequence[RunFiles],
    companions: Companions,
    settings: Settings,
) -> None:
    findings, missing = choice.findings, _missing_metadata(members)
    if settings.field:
        if missing:
            raise MissingEncoding(
                settings.field,
                "cannot be applied without the phase-encoding direction and the readout time",
                _sentence(missing),
            )
        return
    if files := companions.measured_field(members, findings):
        if not missing:
            choice.measured = files
            choice.extra_runs = _witnesses(members, companions, settings)
            return
        findings.warn(
            "field-metadata-missing",
            "check",
            f"{files.image.name} is not applied, because metadata are missing: {missing}.",
        )
    if not settings.estimate_field:
        choice.obstacle = "field estimation is turned off, and no measured field applies"
        return
    maps = companions.epi_maps(members, settings, findings)
    if not _opposed([*members, *(x for x in maps if x.usable)]):
        maps += _substitute_maps(members, others, companions, settings)
    choice.obstacle = _estimate(choice, members, maps)
    if not choice.obstacle or files:
        return
    if maps:
        findings.warn(
            "field-not-estimated",
            "check",
            f"No field is estimated from {names_of(maps)}: {choice.obstacle}.",
        )
    else:
        _warn_of_unlinked_maps(members, companions, findings)


def _witnesses(
    members: Sequence[RunFiles], companions: Companions, settings: Settings
) -> tuple[Run, ...]:
    """The `_epi` maps that can check a measured field. The scan does not depend on them."""
    maps = companions.epi_maps(members, settings, Findings()) if settings.estimate_field else []
    complete = (series for series in maps if series.usable and not _missing_metadata([series]))
    near = [series for series in complete if series.header.overlaps(members[0].header)]
    return tuple(unweighted_part(x.run) for x in near) if _opposed([*members, *near]) else ()


def _sentence(clause: str) -> str:
    return f"{clause[0].upper()}{clause[1:]}."


def _missing_metadata(runs: Sequence[RunFiles]) -> str:
    """What to add before a field can be applied; empty where nothing is missing."""
    advice = []
    if unsigned := [series for series in runs if not is_signed(series)]:
        label = unsigned[0].entities.get("dir")
        example = f"{f'dir-{label}:' if label else ''}PhaseEncodingDirection=DIRECTION"
        advice.append(
            f"add PhaseEncodingDirection (such as j or j-) for {names_of(unsigned)}, in a sidecar "
            f"or as --metadata {example}"
        )
    if untimed := [series for series in runs if not _has_readout(series.run)]:
        estimates = all(series.sidecar.get("EstimatedTotalReadoutTime") for series in untimed)
        advice.append(
            f"add TotalReadoutTime for {names_of(untimed)}, or pass --fallback-total-readout-time "
            + ("estimated" if estimates else "SECONDS")
        )
    return "; ".join(advice)


def _has_readout(run: Run) -> bool:
    return all(each and each.readout for each in run.encodings)


def _estimate(choice: Unwarping, members: Sequence[RunFiles], maps: Sequence[RunFiles]) -> str:
    """Sets up the estimate of a field, or returns what stands in its way."""
    for series in maps:
        if series.entities["suffix"] != "dwi":  # whose findings belong to its own scan
            choice.findings.extend(series.findings)
        if series.usable:
            check_overlap(series.header, members[0].header)
    pool = [*members, *(series for series in maps if series.usable)]
    if not _missing_metadata(members):
        complete = [series for series in pool if not _missing_metadata([series])]
        if len(complete) < len(pool) and _opposed(complete):
            choice.findings.warn(
                "field-metadata-missing",
                "check",
                "A field map is left out, because metadata are missing: "
                f"{_missing_metadata(pool)}.",
            )
            pool = complete
    if unsigned := [series for series in pool if not is_signed(series)]:
        return _missing_metadata(unsigned).partition(";")[0]
    if not _opposed(pool):
        try:
            check_labels_agree(pool)
        except InputError as error:
            name = Path(error.source).name
            return f"{name} {error.cause}; correct PhaseEncodingDirection in one sidecar"
        return "no two b=0 volumes have opposite phase encodings; add a field map"
    runs = _with_readouts(pool, choice.findings)
    if runs is None:
        return _missing_metadata(pool)
    _review_echo_times(pool, choice.findings)
    choice.runs = runs[: len(members)]
    nominal = not all(_has_readout(series.run) for series in pool)
    choice.estimated = EstimatedField(tuple(map(unweighted_part, runs[len(members) :])), nominal)
    return ""


def _b0_directions(series: RunFiles) -> list[np.ndarray]:
    run = series.run
    encodings = {each for each, b in zip(run.encodings, run.bvalues, strict=True) if b == 0}
    return [world_direction(run, each) for each in encodings if each]


def _opposed(pool: Sequence[RunFiles]) -> bool:
    directions = np.array([each for series in pool for each in _b0_directions(series)])
    return bool(len(directions) and (directions @ directions.T).min() < -SAME_DIRECTION)


def _substitute_maps(
    members: Sequence[RunFiles],
    others: Sequence[RunFiles],
    companions: Companions,
    settings: Settings,
) -> list[RunFiles]:
    """Series that can take the place of a reversed field map: the nearest in echo time."""

    def usable(series: RunFiles) -> bool:
        return series.usable and is_signed(series) and series.header.overlaps(members[0].header)

    if not all(map(is_signed, members)):
        return []
    runs = [series for series in others if usable(series) and _shares_field(series, members)]
    references = list(filter(usable, companions.single_band_references(members, settings)))
    options = [
        [series for series in kind if _b0_directions(series) and _opposed([*members, series])]
        for kind in (runs, references)
    ]
    if not (reversed_series := options[0] + options[1]):
        return references if _opposed(references) else []  # for a scan without b=0 volumes
    nearest = min(reversed_series, key=lambda series: _echo_gap(series, members[0]))
    # Single-band references differ in contrast from the scan, so both directions of a pair are
    # used.
    kind = options[0] if nearest in options[0] else references
    return [series for series in kind if same_echo_time(series, nearest)]


def _shares_field(series: RunFiles, members: Sequence[RunFiles]) -> bool:
    """False only where the B0 field labels say that the run was acquired in another field."""
    sources = {source for member in members for source in field_sources(member)}
    identifiers = series.sidecar.labels("B0FieldIdentifier")
    return not (sources and identifiers and sources.isdisjoint(identifiers))


def _echo_gap(one: RunFiles, other: RunFiles) -> float:
    """In seconds; 0 where an echo time is unknown."""
    times = one.run.echo_time, other.run.echo_time
    return abs(times[0] - times[1]) if times[0] and times[1] else 0.0


def _review_echo_times(pool: Sequence[RunFiles], findings: Findings) -> None:
    furthest = max(pool, key=lambda series: _echo_gap(series, pool[0]))
    if (gap := _echo_gap(furthest, pool[0])) > _SIMILAR_ECHO_SECONDS and any(furthest.run.bvalues):
        findings.warn(
            "field-echo-time",
            "check",
            f"The B0 field is estimated with {furthest.image.name}, whose echo time differs from "
            f"this scan's by {1000 * gap:.0f} ms. The difference in contrast can bias the field. "
            "Check the distortion correction in the report, or pass --no-field-estimation.",
        )
    elif not all(same_echo_time(series, pool[0]) for series in pool):
        findings.assumptions.append(
            "The b=0 volumes from which the B0 field is estimated do not all have the scan's echo "
            "time."
        )


def _with_readouts(pool: Sequence[RunFiles], findings: Findings) -> list[Run] | None:
    """An estimated field needs only the ratios of the readout times, which may be evident."""
    runs = [series.run for series in pool]
    if all(map(_has_readout, runs)):
        return runs
    axes = [{each.axis for each in run.encodings if each} for run in runs]
    if any(map(_has_readout, runs)) or any(len(each) > 1 for each in axes):
        return None
    estimates = [
        estimated_readout(series.header, min(axis), series.sidecar, findings)
        for series, axis in zip(pool, axes, strict=True)
    ]
    one_axis = all(each == axes[0] for each in axes)
    if all(estimates):
        readouts, source = estimates, "their EstimatedTotalReadoutTime is used"
    elif one_axis and all(_same_readout(series, pool[0]) for series in pool):
        readouts = [NOMINAL_READOUT] * len(runs)
        source = f"as their other parameters match, all get {NOMINAL_READOUT} s"
    else:
        return None
    findings.assumptions.append(
        f"The runs have no TotalReadoutTime; {source}. This does not affect the distortion "
        f"correction, but {NOMINAL_SCALE}."
    )
    return [
        replace(
            run, encodings=tuple(each and replace(each, readout=time) for each in run.encodings)
        )
        for run, time in zip(runs, readouts, strict=True)
    ]


def _same_readout(one: RunFiles, other: RunFiles) -> bool:
    return (
        one.run.stack_shape[1:] == other.run.stack_shape[1:]
        and np.allclose(one.header.voxel_sizes, other.header.voxel_sizes, rtol=0.01)
        and all(one.sidecar.get(key) == other.sidecar.get(key) for key in _READOUT_KEYS)
    )


def _warn_of_unlinked_maps(
    members: Sequence[RunFiles], companions: Companions, findings: Findings
) -> None:
    if paths := companions.in_other_sessions(members):
        findings.warn(
            "field-other-session",
            "check",
            f"{', '.join(path.name for path in paths)}: linked to this scan, but not used, because "
            "the field of another session has another shim. If it was acquired with this scan, "
            "move it to this session, or give it with --field.",
        )
    elif paths := companions.unlinked():
        findings.warn(
            "field-map-unlinked",
            "check",
            f"{', '.join(path.name for path in paths)}: not used, because no sidecar links it to "
            "this scan. Add IntendedFor, or B0FieldIdentifier and B0FieldSource.",
        )
    elif sources := [label for x in members for label in x.sidecar.labels("B0FieldSource")]:
        findings.warn(
            "field-source-unknown",
            "check",
            f"{names_of(members)}: B0FieldSource names {sources[0]!r}, but no usable field map has "
            "that B0FieldIdentifier, so no measured field is applied. Check the sidecars in the "
            "fmap folder, or see --field-from-anat.",
        )
