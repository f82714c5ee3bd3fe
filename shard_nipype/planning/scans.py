"""Groups a session's runs into scans, and checks each of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from shard_nipype.errors import InputError
from shard_nipype.finding import Finding
from shard_nipype.io.findings import Findings
from shard_nipype.io.headers import MAX_VOLUMES, read_header
from shard_nipype.io.images import is_blank
from shard_nipype.io.names import distinct_names, fill_in, shared_name
from shard_nipype.planning.companions import Companions
from shard_nipype.planning.encodings import (
    check_count,
    check_in_plane,
    from_fsl,
    read_encoding_tables,
    with_assumed_signs,
)
from shard_nipype.planning.fieldmaps import (
    check_overlap,
    check_volume_number,
    describe_field,
    files_from_settings,
)
from shard_nipype.planning.merging import (
    check_labels_agree,
    encoding_difference,
    in_acquisition_order,
    is_signed,
    partition,
    protocol_difference,
    review_merge,
    with_runs_told_apart,
)
from shard_nipype.planning.nonlinear import bent_field
from shard_nipype.planning.runs import RunFiles, TraceOnly, names_of, resolve_dwi
from shard_nipype.planning.shells import find_shells
from shard_nipype.planning.supplied import read_supplied
from shard_nipype.planning.unwarping import Unwarping, choose_field
from shard_nipype.scan import EstimatedField, MeasuredField, Run, RunsField, Scan
from shard_nipype.settings import Settings


@dataclass
class Outcome:
    """A scan, or the problems that refuse it. With neither, `note` says why it was left out."""

    name: str
    scan: Scan | None = None
    problems: list[InputError] = field(default_factory=list)
    note: str = ""


@dataclass
class _Draft:
    """Runs that are to become one scan, before it has a name."""

    members: list[RunFiles]
    unwarping: Unwarping | None = None  # None where a run is unusable
    findings: Findings = field(default_factory=Findings)

    @property
    def weighted(self) -> bool:
        return self.unwarping is None or any(any(x.run.bvalues) for x in self.members)


def resolve_session(
    session: Sequence[RunFiles], companions: Companions, settings: Settings
) -> list[Outcome]:
    """The scans of one session. A run's problem refuses the scan that it would be part of."""
    session = in_acquisition_order(session)[0]
    # A run whose sidecar is unreadable could belong with any other.
    unreadable = [series for series in session if series.findings.problems]
    for series in session:
        resolve_dwi(series, settings)
    lone = len(session) == 1
    session, traces = _without_traces(session)
    unplaced = any(series in unreadable for series in session)
    groups = [list(session)] if unplaced else partition(session, protocol_difference)
    groups = [in_acquisition_order(group)[0] for group in groups]
    if settings.pe_scheme or settings.acqparams:
        for group in groups:
            _apply_encoding_tables(group, settings, lone=lone)
    if settings.separate_all_dwis:
        groups = [[series] for series in session]
    drafts = [draft for group in groups for draft in _drafts(group, session, companions, settings)]
    if not settings.separate_all_dwis:
        drafts = [x for each in drafts for x in _by_contrast(each, session, companions, settings)]
        _explain_separation(drafts)

    kept = [draft for draft in drafts if draft.weighted] or drafts
    names = distinct_names([[series.entities for series in draft.members] for draft in kept])
    outcomes = [_finish(*pair, companions, settings) for pair in zip(kept, names, strict=True)]
    return outcomes + [_left_out(draft) for draft in drafts if draft not in kept] + traces


def _without_traces(session: list[RunFiles]) -> tuple[list[RunFiles], list[Outcome]]:
    """A scanner's trace series is left out, unless the session has nothing else."""
    traces = [x for x in session if any(isinstance(y, TraceOnly) for y in x.findings.problems)]
    rest = [series for series in session if series not in traces]
    if not rest:
        return session, []
    outcomes = []
    for trace in traces:
        note = (
            f"{trace.image.name} is left out: it has no gradient directions, like a scanner's "
            "trace image. If it is a diffusion series, correct its .bvec file."
        )
        outcomes.append(Outcome(shared_name([trace.entities]), note=note))
        for series in rest:  # it might be a true run with a blank .bvec
            series.findings.warn("trace-series", "note", note)
    return rest, outcomes


def _apply_encoding_tables(group: Sequence[RunFiles], settings: Settings, *, lone: bool) -> None:
    """The options' tables list every volume of the group's files, in order of acquisition."""
    name = shared_name([series.entities for series in group])
    paths = (settings.pe_scheme, settings.acqparams, settings.index)
    pe_scheme, acqparams, index = (fill_in(path, name) if path else None for path in paths)
    source, findings = index or pe_scheme, Findings()
    assert source is not None
    with findings.collecting():
        encodings = read_encoding_tables(pe_scheme, acqparams, index)
        if broken := [series for series in group if not series.usable]:
            cause = f"cannot be divided among the runs, because {broken[0].image.name} is unusable"
            raise InputError(source, cause, "Correct that run first.")
        volumes = sum(series.header.volumes for series in group)
        if len(encodings) > volumes and not lone:  # nothing says which run the surplus belongs to
            cause = f"has {len(encodings)} phase encodings for {volumes} volumes"
            remedy = "With several runs, give one for each volume that was acquired, and no more."
            raise InputError(source, cause, remedy)
        check_count(len(encodings), volumes, "phase encodings", source, settings, findings)
        for series in group:
            own, encodings = encodings[: series.header.volumes], encodings[series.header.volumes :]
            if acqparams:
                own = [from_fsl(each, series.header.affine) for each in own]
            check_in_plane(series.image, own, series.run.slice_axis)
            series.set_encodings(own)
        findings.assumptions.append(
            f"{source.name} gives the phase encodings of {names_of(group)}."
        )
    for series in group:
        series.findings.extend(findings)


def _drafts(
    group: list[RunFiles],
    session: Sequence[RunFiles],
    companions: Companions,
    settings: Settings,
) -> list[_Draft]:
    """The group as one scan, split where the runs' distortions differ and cannot be corrected."""

    def draft(members: list[RunFiles]) -> _Draft:
        others = [series for series in session if series not in members]
        return _Draft(members, choose_field(members, others, companions, settings))

    def obstacle(each: _Draft) -> str:
        return each.unwarping.obstacle if each.unwarping else ""

    if not all(series.usable for series in group):
        return [_Draft(group)]
    whole = draft(group)
    if not obstacle(whole) or len(partition(group, encoding_difference)) == 1:
        return [whole]
    drafts, rest = [], group
    signed = [series for series in group if is_signed(series)]
    if 1 < len(signed) < len(group) and not obstacle(part := draft(signed)):
        drafts, rest = [part], [series for series in group if series not in signed]
    drafts += map(draft, partition(rest, encoding_difference))
    for each in drafts:
        for other in (series for series in group if series not in each.members):
            reasons = (encoding_difference(series, other) for series in each.members)
            each.findings.warn(
                "unmerged-distortion",
                "note",
                f"Not merged with {other.image.name}: "
                f"{next(filter(None, reasons), 'only one has a known phase encoding')}. Merging "
                f"would need distortion correction, which is not possible: {obstacle(whole)}.",
            )
    return drafts


def _by_contrast(
    draft: _Draft, session: Sequence[RunFiles], companions: Companions, settings: Settings
) -> list[_Draft]:
    """Splits the draft where the images show that its runs do not measure the same thing."""
    if draft.unwarping is None or sum(any(x.run.bvalues) for x in draft.members) < 2:
        return [draft]
    from shard_nipype.screening.contrast import ContrastCheck  # Numba is slow to import

    check = ContrastCheck()
    groups = partition(draft.members, lambda one, other: check.difference(one.run, other.run))
    if len(groups) == 1:
        return [draft]
    drafts = []
    for group in groups:
        rest = [series for series in draft.members if series not in group]
        unlike = [x for x in rest if check.contrast_difference(group[0].run, x.run)]
        field_runs = [series for series in session if series not in unlike]
        for each in _drafts(group, field_runs, companions, settings):
            each.findings.extend(draft.findings)
            each.findings.warnings += [
                Finding(
                    "unmerged-contrast",
                    "check",
                    f"{series.image.name} is not merged with {other.image.name}, because they do "
                    f"not measure the same thing: {reason}. If they are meant to, check their "
                    ".bval and .bvec files.",
                )
                for series in each.members
                for other in rest
                if (reason := check.difference(series.run, other.run))
            ]
            drafts.append(each)
    return drafts


def _explain_separation(drafts: Sequence[_Draft]) -> None:
    for draft in drafts:
        for other in (each.members[0] for each in drafts if each is not draft):
            if reason := protocol_difference(draft.members[0], other):
                draft.findings.assumptions.append(f"Not merged with {other.image.name}: {reason}.")


def _left_out(draft: _Draft) -> Outcome:
    name = shared_name([series.entities for series in draft.members])
    files = names_of(draft.members)
    return Outcome(
        name, note=f"{files}: there are only b=0 volumes, so there are no outputs under this name."
    )


def _finish(draft: _Draft, name: str, companions: Companions, settings: Settings) -> Outcome:
    findings = Findings()
    for series in draft.members:
        findings.extend(series.findings)
    findings.extend(draft.findings)
    scan = None
    if draft.unwarping:
        findings.extend(draft.unwarping.findings)
        scan = _build(draft.members, draft.unwarping, name, companions, settings, findings)
    if findings.problems or scan is None:
        return Outcome(name, problems=list({str(x): x for x in findings.problems}.values()))
    return Outcome(name, findings.added_to(scan))


def _build(
    members: Sequence[RunFiles],
    unwarping: Unwarping,
    name: str,
    companions: Companions,
    settings: Settings,
    findings: Findings,
) -> Scan | None:
    first = members[0]
    runs = with_assumed_signs(_with_phases_alike(unwarping.runs, settings, findings))
    bvalues = np.concatenate([run.bvalues for run in runs])
    if len(bvalues) > MAX_VOLUMES:
        cause = f"its scan has {len(bvalues)} volumes, past the limit of {MAX_VOLUMES}"
        findings.problems.append(InputError(first.image, cause, "Pass --separate-all-dwis."))
        return None
    fields, mask = list[RunsField](), None
    with findings.collecting():
        fields = _fields(members, unwarping, name, settings, findings)
    b0_field = fields[0].field if fields else None
    with findings.collecting():
        mask = _mask(members, name, companions, settings, findings)
        _check_mask_volume(settings.mask_volume, mask, len(bvalues))
    review_merge(members, b0_field is not None and len(fields) == 1, findings)
    with findings.collecting():
        directions = np.concatenate([run.directions for run in runs])
        shells = find_shells(bvalues, directions, first.bval or first.image, settings, findings)
        subject, session = first.entities["sub"], first.entities.get("ses")
        scan = Scan(name, subject, session, runs, *shells, field=b0_field, mask=mask)
        scan = replace(scan, later_fields=tuple(fields[1:]))
        supplied = read_supplied(scan, settings, findings)
        scan = replace(scan, supplied=supplied, mask_volume=settings.mask_volume)
        return with_runs_told_apart(scan)
    return None


def _with_phases_alike(
    runs: Sequence[Run], settings: Settings, findings: Findings
) -> tuple[Run, ...]:
    """A run without its noise floor and one with it must not be fitted as one signal."""
    lacking = [run for run in runs if any(run.bvalues) and not run.phase]
    if not lacking or not any(run.phase for run in runs) or settings.denoise_method == "none":
        return tuple(runs)
    findings.warn(
        "phase-missing",
        "note",
        f"{lacking[0].image.name} has no phase image, so the phase images of the other runs are "
        "not used either. Add it, or pass --separate-all-dwis.",
    )
    return tuple(replace(run, phase=None) for run in runs)


def _fields(
    members: Sequence[RunFiles],
    unwarping: Unwarping,
    name: str,
    settings: Settings,
    findings: Findings,
) -> list[RunsField]:
    """One for each set of runs that share a field."""
    starts = np.cumsum([0, *(len(run.volumes) for run in unwarping.runs)]).tolist()
    if not unwarping.obstacle:
        check_labels_agree(members)
    fields = []
    for runs, part in unwarping.parts or [(tuple(range(len(members))), unwarping)]:
        own = [members[run] for run in runs]
        found = _field(own, replace(part, runs=unwarping.runs), name, settings, findings)
        if isinstance(found, MeasuredField) and found.volume is not None and runs[0]:
            found = replace(found, volume=starts[runs[0]])
        fields.append(RunsField(runs, found))
    return fields


def _field(
    members: Sequence[RunFiles],
    unwarping: Unwarping,
    name: str,
    settings: Settings,
    findings: Findings,
) -> MeasuredField | EstimatedField | None:
    if unwarping.obstacle:
        if any(len(set(run.encodings)) > 1 for run in unwarping.runs):
            findings.warn(
                "encodings-without-field",
                "fail",
                f"{members[0].image.name}: the volumes have different phase encodings, but "
                "distortion is not corrected, so the result mixes differently distorted images. "
                f"The reason: {unwarping.obstacle}.",
            )
        return None
    files = files_from_settings(settings, name) if settings.field else unwarping.measured
    if files is None:
        return unwarping.estimated
    volumes = sum(len(run.volumes) for run in unwarping.runs)
    measured = describe_field(files, members[0].header, volumes, settings, findings)
    measured = bent_field(measured, files.sidecar, members[0].run, findings)
    return replace(measured, extra_runs=unwarping.extra_runs)


def _check_mask_volume(volume: int | None, mask: Path | None, volumes: int) -> None:
    if volume is None:
        return
    if mask is None:
        remedy = "Give the mask with --mask or --derivatives, or leave out the option."
        raise InputError("--mask-volume", "describes a mask, but the scan has none", remedy)
    check_volume_number("--mask-volume", volume, volumes)


def _mask(
    members: Sequence[RunFiles],
    name: str,
    companions: Companions,
    settings: Settings,
    findings: Findings,
) -> Path | None:
    path = fill_in(settings.mask, name) if settings.mask else companions.mask(members, findings)
    if path is None:
        return None
    header = read_header(path)
    if header.volumes != 1:
        raise InputError(path, f"has {header.volumes} volumes", "Give a 3-D mask.")
    check_overlap(header, members[0].header)
    if is_blank(header):
        raise InputError(path, "is zero everywhere", "Give a mask that holds the brain.")
    return path
