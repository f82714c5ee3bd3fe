"""From the user's files to checked scans, before any heavy work."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from shard_nipype.arguments import as_list, as_path, per_run
from shard_nipype.errors import InputError
from shard_nipype.io.config import absolute
from shard_nipype.io.findings import Findings
from shard_nipype.io.names import Filter, entities_of, fill_in, matches, without
from shard_nipype.io.sidecars import Dataset, Sidecar, beside
from shard_nipype.parallel import serial_blas
from shard_nipype.planning import discovery
from shard_nipype.planning.anatomy import check_resolution, with_anatomy
from shard_nipype.planning.bidsignore import RawDataset
from shard_nipype.planning.companions import Companions
from shard_nipype.planning.dhcp_release import (
    acquired_image,
    choose_reconstruction,
    standard_entities,
)
from shard_nipype.planning.field_anatomy import with_undistorted
from shard_nipype.planning.nonlinear import with_bent_anatomy
from shard_nipype.planning.plain import PlainRun, ReversedImages, as_session, only_scan
from shard_nipype.planning.runs import RunFiles
from shard_nipype.planning.scans import Outcome, resolve_session
from shard_nipype.scan import MeasuredField, Scan
from shard_nipype.settings import Settings

# Files that describe one head in one session, and those that describe one scan.
_PER_SESSION = ("mask", "field", "field_magnitude", "field_reference", "field_movpar")
_PER_SCAN = ("voxel_weights", "fixed_motion", "fixed_weights")


class NoData(InputError):
    """The selection holds nothing to correct."""


@dataclass(frozen=True)
class Refusal:
    """A scan that cannot be corrected, with all of its problems."""

    name: str
    subject: str
    session: str | None
    problems: tuple[str, ...]


@dataclass(frozen=True)
class Plan:
    scans: tuple[Scan, ...]
    refused: tuple[Refusal, ...]
    notes: tuple[str, ...]  # about the dataset, and the files that belong to no scan


def plan_dataset(
    bids_dir: Path,
    settings: Settings,
    *,
    participants: Iterable[str] = (),
    sessions: Iterable[str] = (),
    filter_file: Path | None = None,
    database_dir: Path | None = None,
    derivatives: Iterable[Path] = (),
    validate: bool = True,
) -> Plan:
    """Find the scans of a BIDS dataset and check them, as `shard-bids --dry-run` does.

    Parameters
    ----------
    bids_dir : Path
        The raw dataset. It is only read.
    settings : Settings
        The result of `load_settings`.
    participants, sessions : iterable of str
        The labels to select; by default, all.
    filter_file, database_dir, derivatives
        As `--bids-filter-file`, `--bids-database-dir` and `--derivatives`.
    validate : bool
        False is `--skip-bids-validation`.

    Returns
    -------
    Plan
        Its `scans` can be corrected; each has a `name`, `subject`, `session`, `assumptions` and
        `warnings`. Its `refused` cannot; each has a `name` and its `problems`.

    Raises
    ------
    InputError
        If an argument is wrong, or nothing is selected. A faulty scan is refused instead.
    """
    root, notes = _folder(bids_dir), list[str]()
    dataset = RawDataset(root, settings.metadata, notes)
    derived = [Dataset(_folder(path), settings.metadata) for path in derivatives]
    filters = discovery.read_filters(Path(filter_file) if filter_file else None)
    database = Path(database_dir) if database_dir else None
    wanted = filters.get("dwi", {})
    images = _find(dataset, participants, sessions, wanted, database, validate, notes)
    by_session = defaultdict(list)
    for image in images:
        by_session[image.parent.parent.relative_to(root)].append(image)

    outcomes: list[Outcome] = []
    with serial_blas():
        for folder, members in by_session.items():
            companions = Companions(dataset, folder, derived, filters.get("fmap"))
            members = choose_reconstruction(members, settings.protocol, notes)
            if series := _series_of(members, dataset, notes):
                resolved = resolve_session(series, companions, settings)
                outcomes += _with_outputs(resolved, settings, dataset, derived)
    scans = tuple(replace(each.scan, in_dataset=True) for each in outcomes if each.scan)
    refused = tuple(_refusal(outcome) for outcome in outcomes if outcome.problems)
    if not scans and not refused:
        raise _no_data(root, notes)
    _check_not_shared([each.name for each in outcomes if not each.note], settings)
    if settings.field_volume is not None:
        fields = {x.name: x.field.images[0] for x in scans if isinstance(x.field, MeasuredField)}
        _check_used_once("field", fields, "Give the field a magnitude image instead")
    if settings.mask_volume is not None:
        masks = {scan.name: scan.mask for scan in scans if scan.mask}
        _check_used_once("mask", masks, "Give each scan its own mask, with {name} in the path")
    notes += [outcome.note for outcome in outcomes if outcome.note]
    notes += _unused_overrides(dataset, by_session, settings)
    return Plan(scans, refused, tuple(notes))


def plan_files(
    dwi: Path | Sequence[Path],
    bval: Path | Sequence[Path] | None,
    bvec: Path | Sequence[Path] | None,
    settings: Settings,
    *,
    sidecar: Path | Sequence[Path] | None = None,
    phase: Path | Sequence[Path] | None = None,
    reversed_b0: Path | Sequence[Path] | None = None,
) -> Scan:
    """Describe and check the scan in plain files, as `shard correct` does.

    For several runs, give lists with an item for each, in the order of acquisition.

    Parameters
    ----------
    dwi : Path
        The 4-D series, as NIfTI or .mif.
    bval, bvec : Path or None
        Its gradient table in FSL's format. None means the files beside it, or its header's table.
    settings : Settings
        The result of `load_settings`.
    sidecar : Path, optional
        Its metadata, with BIDS's keys; by default, the .json beside the series.
    phase : Path, optional
        Its phase, for complex denoising.
    reversed_b0 : Path, optional
        One or more images with the opposite phase encoding, from which the B0 field is estimated.

    Returns
    -------
    Scan
        The scan, for `init_scan_wf`.

    Raises
    ------
    InputError
        If the files cannot be used. The message lists every problem.
    """

    def paths(name: str, value: Any) -> list[Path]:
        return [as_path(name, each) for each in as_list(value)]

    images = paths("dwi", dwi) or [as_path("dwi", None)]
    given = {"bval": bval, "bvec": bvec, "sidecar": sidecar, "phase": phase}
    files = {name: per_run(name, paths(name, x), len(images)) for name, x in given.items()}
    runs = [
        PlainRun(image, **{name: each[index] for name, each in files.items()})
        for index, image in enumerate(images)
    ]
    return plan_runs(runs, settings, list(map(PlainRun, paths("reversed_b0", reversed_b0))))


def plan_runs(
    runs: Sequence[PlainRun], settings: Settings, reversed_b0: Sequence[PlainRun] = ()
) -> Scan:
    session, companions = as_session(runs, settings), ReversedImages(reversed_b0)
    outcomes = _with_outputs(resolve_session(session, companions, settings), settings)
    scan = only_scan(outcomes, session)
    companions.check_used(scan, settings)
    return scan


def _with_outputs(
    session: Sequence[Outcome],
    settings: Settings,
    dataset: Dataset | None = None,
    derivatives: Sequence[Dataset] = (),
) -> list[Outcome]:
    """Adds the anatomical space, and refuses scans whose requested outputs cannot be made."""
    scans = [each.scan for each in session if each.scan]
    try:
        for scan in scans:
            check_resolution(scan, settings)
        scans = [with_undistorted(scan, settings, dataset, derivatives) for scan in scans]
        scans = with_anatomy(scans, settings, dataset, derivatives)
        placed = iter([with_bent_anatomy(scan, settings, dataset) for scan in scans])
    except InputError as error:
        return [replace(x, scan=None, problems=[error]) if x.scan else x for x in session]
    return [replace(each, scan=next(placed)) if each.scan else each for each in session]


def _folder(path: Path) -> Path:
    if not Path(path).is_dir():
        raise InputError(path, "is not a folder", "Check the path.")
    return absolute(path)


def _find(
    dataset: RawDataset,
    participants: Iterable[str],
    sessions: Iterable[str],
    wanted: Filter,
    database_dir: Path | None,
    validate: bool,
    notes: list[str],
) -> list[Path]:
    root = dataset.root
    known = discovery.labels_in(root, "sub")
    subjects = discovery.select_labels(root, "sub", participants, known) or known
    filters = [wanted]
    if sessions := list(sessions):
        known = sorted({y for x in subjects for y in discovery.labels_in(root / f"sub-{x}", "ses")})
        filters.append({"ses": discovery.select_labels(root, "ses", sessions, known)})
    if not (root / "dataset_description.json").exists():
        notes.append(f"{root} has no dataset_description.json.")
    found = discovery.find_images(root, subjects, database_dir, notes)
    found = [image for image in sorted(found) if not dataset.ignores(image)]
    images = discovery.select_images(root, found, filters, validate, notes)
    if not images:
        raise _no_data(root, notes)
    if idle := sorted(set(subjects) - {entities_of(image)["sub"] for image in images}):
        notes.append(f"No diffusion data is selected in {', '.join(f'sub-{x}' for x in idle)}.")
    return images


def _no_data(root: Path, notes: Sequence[str]) -> InputError:
    remedy = (
        "Images are looked for as sub-*/[ses-*/]dwi/*_dwi.nii[.gz]; check any labels and filters."
    )
    return NoData(root, "has no diffusion data to correct", "\n".join([remedy, *notes[:10]]))


def _series_of(images: Sequence[Path], dataset: Dataset, notes: list[str]) -> list[RunFiles]:
    """A series for each magnitude image of one session, with its phase, tables and sidecar."""
    by_run = defaultdict(list)
    named = {image: standard_entities(entities_of(image)) for image in images}
    for image, entities in named.items():
        if entities.get("part") in ("real", "imag"):
            notes.append(f"{image.name} is left out: only part-mag and part-phase are read.")
        else:
            by_run[frozenset(without(entities, "part").items())].append(image)
    session = []
    for parts in by_run.values():
        phases = [image for image in parts if named[image].get("part") == "phase"]
        magnitudes = [image for image in parts if image not in phases]
        image = (magnitudes or phases)[0]
        series = RunFiles(image, entities_of(image), Sidecar(image), Findings())
        series.phase = phases[0] if phases else None
        acquired = acquired_image(image)
        with series.findings.collecting():
            series.sidecar = dataset.sidecar(image)
            if acquired != image and not beside(image, ".json"):
                series.sidecar = replace(dataset.sidecar(acquired), image=image)
        with series.findings.collecting():
            series.bval, series.bvec = (
                dataset.table(image, end) or dataset.table(acquired, end)
                for end in (".bval", ".bvec")
            )
        with series.findings.collecting():
            _check_parts(magnitudes, phases)
        session.append(series)
    return session


def _check_parts(magnitudes: Sequence[Path], phases: Sequence[Path]) -> None:
    if not magnitudes:
        raise InputError(phases[0], "has no magnitude image", "Add its part-mag, or remove it.")
    for images in (magnitudes, phases):
        if len(images) > 1:
            raise InputError(
                images[0], f"names the same run as {images[1].name}", "Remove one of them."
            )


def _refusal(outcome: Outcome) -> Refusal:
    entities = entities_of(Path(f"{outcome.name}_dwi"))
    problems = tuple(map(str, outcome.problems))
    return Refusal(outcome.name, entities["sub"], entities.get("ses"), problems)


def _check_not_shared(names: Sequence[str], settings: Settings) -> None:
    """One head's mask, field or motion on another head would give a plausible wrong result."""
    for setting in (*_PER_SESSION, *_PER_SCAN, "anat"):
        if (template := getattr(settings, setting)) is None:
            continue
        owners: dict[Path, str] = {}
        for name in names:
            session = "_".join(word for word in name.split("_") if word[:4] in ("sub-", "ses-"))
            owner = name if setting in _PER_SCAN else session
            owner = name.partition("_")[0] if setting == "anat" else owner
            if (other := owners.setdefault(fill_in(template, name), owner)) != owner:
                remedy = "Put {subject}, {session} or {name} in the path, or select one scan."
                raise InputError(
                    template, f"would be the {setting} of both {other} and {owner}", remedy
                )


def _check_used_once(kind: str, image_of_scan: dict[str, Path], remedy: str) -> None:
    """A field or mask that is tied to a volume number can belong to only one scan."""
    owners: dict[Path, str] = {}
    for name, image in image_of_scan.items():
        if (other := owners.setdefault(image, name)) != name:
            cause = f"{image.name} is the {kind} of both {other} and {name}"
            raise InputError(f"--{kind}-volume", cause, f"{remedy}, or select one scan.")


def _unused_overrides(dataset: Dataset, sessions: Iterable[Path], settings: Settings) -> list[str]:
    if not any(override.where for override in settings.metadata):
        return []
    folders = (dataset.root / session / kind for session in sessions for kind in ("dwi", "fmap"))
    files = [entities for folder in folders for entities in dataset.images(folder).values()]
    return [
        "A --metadata value has no effect, because no selected file has these entities: "
        + "_".join(f"{key}-{','.join(labels)}" for key, labels in override.where)
        for override in settings.metadata
        if not any(matches(entities, dict(override.where)) for entities in files)
    ]
