"""What would be done with a scan and why, as text for --dry-run and the log."""

from collections.abc import Iterator

import numpy as np

from shard_nipype.model.qspace import is_continuous
from shard_nipype.planning.encodings import describe_encoding
from shard_nipype.scan import EstimatedField, MeasuredField, Run, Scan
from shard_nipype.settings import Settings
from shard_nipype.steps import AUTO, planned_steps, step_rows

_SHOTS_SHOWN = 4


def describe_scan(scan: Scan, settings: Settings) -> str:
    """The scan's name, then an indented line for each fact. There is no final newline."""
    sections = {
        "runs": _runs(scan, settings),
        "shells": _shells(scan),
        "field": [_field(scan, settings)],
        "mask": [str(scan.mask or "made from the data")],
        "space": [f"also {scan.anatomy.space}, from {scan.anatomy.image}"] if scan.anatomy else [],
        "supplied": _supplied(scan),
        "steps": _steps(scan, settings),
        "assumed": scan.assumptions,
        "warning": scan.warnings,
    }
    lines = [scan.name]
    for title, facts in sections.items():
        for number, fact in enumerate(facts):
            repeated = number and title not in ("assumed", "warning")
            lines.append(f"  {'' if repeated else title + ':':9}{fact}")
    return "\n".join(lines)


def _runs(scan: Scan, settings: Settings) -> Iterator[str]:
    if len(scan.runs) > 1:
        distortion = (
            ("B0 fields correct them" if scan.later_fields else "one B0 field corrects them all")
            if scan.field
            else "no sign that they are distorted differently"
        )
        yield (
            f"{len(scan.runs)} are merged on the grid of the first. They are from one session, "
            f"with no difference in echo time or MultipartID, and {distortion}"
        )
    elif settings.separate_all_dwis:
        yield "corrected on its own (--separate-all-dwis)"
    for run in scan.runs:
        yield (
            f"{run.image.name}: {len(run.volumes)} volumes of {' × '.join(map(str, run.shape))} "
            f"voxels, {' × '.join(f'{size:.3g}' for size in run.voxel_sizes)} mm"
            + (", with phase" if run.phase else "")
        )
        yield f"  {_shots(run)}"
        taps = ", ".join(f"{tap:.3g}" for tap in run.profile or ())
        yield f"  slice profile: {taps or f'Gaussian, {run.thickness:.3g} mm wide'}"
        yield f"  phase encoding: {', '.join(map(describe_encoding, dict.fromkeys(run.encodings)))}"


def _shots(run: Run) -> str:
    sizes = sorted({len(shot) for shot in run.shots})
    slices = "1 slice" if sizes == [1] else f"{' or '.join(map(str, sizes))} slices"
    text = f"{len(run.shots)} shots of {slices} along {'ijk'[run.slice_axis]}"
    if not run.timed:
        return f"{text}, in unknown order: one pose per volume"
    first = " ".join("+".join(map(str, shot)) for shot in run.shots[:_SHOTS_SHOWN])
    return f"{text}, in the order {first}{' …' if len(run.shots) > _SHOTS_SHOWN else ''}"


def _shells(scan: Scan) -> Iterator[str]:
    if is_continuous(scan):
        bvalues, nodes = scan.bvalues, [(shell.bvalue, shell.order) for shell in scan.shells]
        yield (
            f"none: {len(bvalues)} volumes at {len(np.unique(bvalues))} b-values from "
            f"{bvalues.min():.0f} to {bvalues.max():.0f}"
        )
        for band in range(0, max(order for _, order in nodes) + 1, 2):
            own = ", ".join(f"{bvalue:.0f}" for bvalue, order in nodes if order >= band)
            yield f"harmonics of order {band}: a smooth function of b, with nodes at b={own}"
        return
    for index, shell in enumerate(scan.shells):
        count = scan.shell_of_volume.count(index)
        directions = f", {shell.directions} distinct directions" if shell.bvalue else ""
        volumes = f"{count} volume{'s' * (count != 1)}"
        yield f"b={shell.bvalue:.0f}: {volumes}{directions}, order {shell.order}"


def _field(scan: Scan, settings: Settings) -> str:
    later = (
        f"; for {scan.names_of(each.runs)}: {_source(each.field, scan, settings)}"
        for each in scan.later_fields
    )
    return _source(scan.field, scan, settings) + "".join(later)


def _source(field: MeasuredField | EstimatedField | None, scan: Scan, settings: Settings) -> str:
    if isinstance(field, EstimatedField) and field.from_anatomy:
        return f"estimated from {scan.undistorted}, which is less sure than a measured field"
    if isinstance(field, EstimatedField):
        extra = "".join(f", and those of {run.image.name}" for run in field.extra_runs)
        return f"estimated from the opposite phase encodings of the scan's b=0 volumes{extra}"
    if isinstance(field, MeasuredField):
        kind = {"map": "a map", "topup": "topup's coefficients", "phasediff": "phase at two echoes"}
        pose = (
            f"registered through {field.magnitude.name}"
            if field.magnitude and field.volume is None
            else f"in the head position of volume {field.volume}"
        )
        return f"{', '.join(map(str, field.images))} ({kind[field.kind]}), {pose}"
    reason = " (--ignore fieldmaps)" if "fieldmaps" in settings.ignore else ""
    advice = "" if reason or settings.field_from_anat else " (see --field-from-anat)"
    return f"none{reason}, so susceptibility distortion is not corrected{advice}"


def _supplied(scan: Scan) -> list[str]:
    supplied = scan.supplied
    given = {
        "slice weights": supplied.slice_weights,
        "slice scales": supplied.slice_scales,
        "voxel weights": supplied.voxel_weights,
        "fixed motion": supplied.motion,
        "fixed shot weights": supplied.weights,
    }
    names = [name for name, value in given.items() if value is not None]
    return [", ".join(names)] if names else []


def _steps(scan: Scan, settings: Settings) -> Iterator[str]:
    steps, schedule = planned_steps(scan, settings), settings.method.schedule
    epochs = steps["Epochs"]
    if epochs == AUTO:
        epochs = f"{sum(not epoch.optional for epoch in schedule)} to {len(schedule)}"
    yield f"{epochs} epochs of the {settings.preset} preset"
    for name, text, _ in step_rows(steps):
        yield f"{name.lower()}: {text}"
