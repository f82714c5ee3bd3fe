"""The participant and group levels of `shard-bids`, and its --status and --reports-only."""

import argparse

from shard_nipype.cli import exits
from shard_nipype.cli.cohort import Call, correct_scans
from shard_nipype.cli.execution import execution_from
from shard_nipype.cli.options import settings_from
from shard_nipype.cli.selection import (
    expected_scans,
    forget_superseded,
    never_run,
    no_scans_error,
    planned,
    selected_statuses,
    subjects_in_output,
    without_clashes,
)
from shard_nipype.cli.summary import format_table
from shard_nipype.cluster.logs import progress
from shard_nipype.cluster.pages import update_page
from shard_nipype.cluster.records import close_killed, current_statuses
from shard_nipype.errors import InputError
from shard_nipype.outputs.output_folder import check_ours, check_outside, check_writable
from shard_nipype.outputs.status import read_statuses


def run_level(args: argparse.Namespace, command: str) -> int:
    if args.status:
        return _print_status(args)
    check_outside(args.out_dir, args.bids_dir, "the output folder")
    check_writable(args.out_dir, "the output folder")
    check_ours(args.out_dir)
    if args.analysis_level == "group":
        return _group(args)
    if args.reports_only:
        return _rebuild_pages(args)
    return _participants(args, command)


def _participants(args: argparse.Namespace, command: str) -> int:
    if args.work_dir:
        check_outside(args.work_dir, args.bids_dir, "the work folder")
        check_writable(args.work_dir, "the work folder")
    if args.out_dir in args.derivatives:
        cause = "it is the output folder too, so results would replace their own inputs"
        raise InputError(f"--derivatives {args.out_dir}", cause, "Choose another OUT_DIR.")
    settings = settings_from(args)
    call = Call(args, execution_from(args), command, args.bids_dir, args.stop_on_first_crash)
    plan = planned(args, settings, args.participant_label)
    for note in plan.notes:
        progress.info(note)
    plan, clashes = without_clashes(plan, args.out_dir, args.bids_dir)
    if not args.dry_run and not args.bids_filter_file:
        forget_superseded(args.out_dir, plan, args.bids_dir)
    return correct_scans(plan, settings, call, clashes)


def _print_status(args: argparse.Namespace) -> int:
    statuses = current_statuses(selected_statuses(args), args.out_dir)
    if not statuses:
        raise no_scans_error(args.out_dir)
    statuses += never_run(args, statuses)
    print(format_table(statuses, args.out_dir))
    # A scan that is done has a cause only if the latest call left its earlier result in place.
    complete = all(status.state == "done" and not status.cause for status in statuses)
    return exits.SUCCESS if complete else exits.FAILURE


def _rebuild_pages(args: argparse.Namespace) -> int:
    subjects = subjects_in_output(args)
    if lost := sorted(set(subjects) - {status.subject for status in read_statuses(args.out_dir)}):
        raise InputError(
            args.out_dir / "logs" / "status",
            f"it has no record of sub-{lost[0]}, whose report would be empty",
            "Restore the folder, run the participant level, or select other subjects.",
        )
    if args.dry_run:
        print(f"Would rebuild {len(subjects)} reports.")
        return exits.SUCCESS
    close_killed(selected_statuses(args), args.out_dir)
    written = sum(update_page(args.out_dir, subject) for subject in subjects)
    progress.info("Rebuilt %d of %d reports in %s", written, len(subjects), args.out_dir)
    return exits.SUCCESS if written == len(subjects) else exits.FAILURE


def _group(args: argparse.Namespace) -> int:
    if not args.bids_dir.is_dir():
        raise InputError(args.bids_dir, "there is no such folder", "Check BIDS_DIR.")
    subjects_in_output(args)
    expected = expected_scans(args)
    if not expected:
        raise no_scans_error(args.out_dir)
    if args.dry_run:
        print(f"Would compare {len(expected)} scans.")
        return exits.SUCCESS
    close_killed(selected_statuses(args), args.out_dir)
    from shard_nipype.reports.group import write_group

    write_group(
        args.bids_dir, args.out_dir, expected, split_by=args.split_by, adjust_for=args.adjust_for
    )
    progress.info(
        "Wrote group.html, group_qc.tsv and the methods (logs/CITATION.md) in %s", args.out_dir
    )
    return exits.SUCCESS
