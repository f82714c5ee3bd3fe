"""The scans that a call selects: those in the dataset, and those on record in the output."""

import argparse
from collections import Counter
from contextlib import suppress
from pathlib import Path

from shard_nipype.cli.options import settings_from
from shard_nipype.cluster.logs import progress
from shard_nipype.cluster.pages import update_page
from shard_nipype.cluster.records import current_statuses
from shard_nipype.errors import InputError
from shard_nipype.outputs.origin import foreign_result
from shard_nipype.outputs.status import Status, read_statuses, status_path
from shard_nipype.planning.discovery import bare_labels, sessions_with_images
from shard_nipype.planning.plan import NoData, Plan, Refusal, plan_dataset
from shard_nipype.scan import Scan, derivatives_folder
from shard_nipype.settings import Settings


def planned(args: argparse.Namespace, settings: Settings, participants: list[str]) -> Plan:
    return plan_dataset(
        args.bids_dir,
        settings,
        participants=participants,
        sessions=args.session_label,
        filter_file=args.bids_filter_file,
        database_dir=args.bids_database_dir,
        derivatives=args.derivatives,
        validate=not args.skip_bids_validation,
    )


def _identities(plan: Plan) -> list[tuple[str, str, str | None]]:
    scans: list[Scan | Refusal] = [*plan.scans, *plan.refused]
    return [(scan.name, scan.subject, scan.session) for scan in scans]


def without_clashes(plan: Plan, out_dir: Path, bids_dir: Path) -> tuple[Plan, list[Refusal]]:
    """Sets apart the scans whose names belong to the results of another dataset."""
    clashes = {
        name: Refusal(name, subject, session, (str(error),))
        for name, subject, session in _identities(plan)
        if (error := foreign_result(out_dir, name, bids_dir, derivatives_folder(subject, session)))
    }
    scans = tuple(scan for scan in plan.scans if scan.name not in clashes)
    refused = tuple(scan for scan in plan.refused if scan.name not in clashes)
    return Plan(scans, refused, plan.notes), list(clashes.values())


def forget_superseded(out_dir: Path, plan: Plan, bids_dir: Path) -> None:
    """Removes the status of scans whose runs now belong to a scan of another name. Files stay."""
    scans = _identities(plan)
    names, sessions = {scan[0] for scan in scans}, {scan[1:] for scan in scans}
    statuses = read_statuses(out_dir, {subject for subject, _ in sessions})
    others = [
        s
        for s in statuses
        if s.name not in names
        and (s.subject, s.session) in sessions
        and not foreign_result(out_dir, s.name, bids_dir, derivatives_folder(s.subject, s.session))
    ]
    superseded = [status for status in current_statuses(others, out_dir) if not status.is_open]
    for status in superseded:
        status_path(out_dir, status.name).unlink(missing_ok=True)
        if status.state == "done":
            progress.info(
                "%s is superseded: its files are kept, but are left out of the reports", status.name
            )
    # The remaining scans may be up to date, and would then not rewrite the page.
    gone = Counter(status.subject for status in superseded)
    for subject in gone.keys() & (Counter(status.subject for status in statuses) - gone):
        update_page(out_dir, subject)


def selected_statuses(args: argparse.Namespace) -> list[Status]:
    statuses = read_statuses(args.out_dir, bare_labels("sub", args.participant_label) or None)
    sessions = bare_labels("ses", args.session_label)
    return [status for status in statuses if not sessions or status.session in sessions]


def no_scans_error(out_dir: Path) -> InputError:
    return InputError(
        out_dir,
        "it holds none of the selected scans",
        "Check OUT_DIR and the labels, or run the participant level first.",
    )


def never_run(args: argparse.Namespace, recorded: list[Status]) -> list[Status]:
    """A row for each selected scan, or named subject, that has no record."""
    expected, names = expected_scans(args), {status.name for status in recorded}
    unknown = bare_labels("sub", args.participant_label) - {scan[1] for scan in expected}
    expected += [(f"sub-{subject}", subject, None) for subject in unknown]
    cause = "it has not been processed"
    return [Status(*scan, "skipped", cause) for scan in expected if scan[0] not in names]


def subjects_in_output(args: argparse.Namespace) -> list[str]:
    subjects = {status.subject for status in read_statuses(args.out_dir)}
    subjects |= {p.name.removeprefix("sub-") for p in args.out_dir.glob("sub-*") if p.is_dir()}
    wanted = bare_labels("sub", args.participant_label)
    if not subjects or not wanted <= subjects:
        raise no_scans_error(args.out_dir)
    return sorted(wanted or subjects)


def expected_scans(args: argparse.Namespace) -> list[tuple[str, str, str | None]]:
    """The scans on record, under the names that they ran with, and those that never ran."""
    expected = {(s.name, s.subject, s.session) for s in selected_statuses(args)}
    on_record = {(subject, session) for _, subject, session in expected}
    unseen = {subject for subject, _ in _sessions_in_dataset(args) - on_record}
    if unseen:
        with suppress(NoData):  # a filter, or their names, may leave nothing of them
            plan = planned(args, settings_from(args), sorted(unseen))
            expected |= {scan for scan in _identities(plan) if scan[1:] not in on_record}
    return sorted(expected, key=lambda scan: scan[0])


def _sessions_in_dataset(args: argparse.Namespace) -> set[tuple[str, str | None]]:
    subjects = bare_labels("sub", args.participant_label)
    sessions = bare_labels("ses", args.session_label)
    return {
        (subject, session)
        for subject, session in sessions_with_images(args.bids_dir)
        if (not subjects or subject in subjects) and (not sessions or session in sessions)
    }
