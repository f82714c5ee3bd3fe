"""`group_qc.tsv`: a row per scan, and what its columns mean."""

from collections.abc import Sequence
from typing import Any

from shard_nipype.io.tsv import format_cells, text_cell
from shard_nipype.outputs.stored_tables import DAMAGE, number
from shard_nipype.outputs.tables import describe_columns as describe_measures
from shard_nipype.reports.cohort import Divisor, Member
from shard_nipype.reports.study import Column, Study

_LEADING = {
    "participant_id": {"Description": "The subject."},
    "session_id": {"Description": "The session, where the dataset has sessions."},
    "scan": {"Description": "The prefix of the scan's derivatives."},
    "status": {
        "Description": "The scan's status. Only scans that are done have quality measures.",
        "Levels": {
            "done": "Corrected.",
            "failed": "The latest attempt failed.",
            "skipped": "Not corrected, because the command was stopped first.",
            "missing": "Not processed, not finished, or its results cannot be read.",
        },
    },
    "summary_motion": {
        "Description": "The root mean square of translation_metric, rotation_metric and "
        "outlier_ratio, each divided by its median over the corrected scans. Where a median is "
        "zero, the mean takes its place; a metric that is zero throughout is left out. Divisors "
        "gives what was used."
    },
    "summary_motion_percentile": {
        "Description": "The percentage of corrected scans with a lower summary_motion, where "
        "equal ones, this scan among them, count half. Scans with misaligned_volumes rank "
        "above all others.",
        "Units": "%",
    },
}
_TRAILING = {
    "protocol_differences": {
        "Description": "How the scan's acquisition or processing differs from that of most scans."
    },
    "cause": {"Description": "Why the scan has no quality measures."},
    "rating": {"Description": "The reviewer's rating: accept, unsure or exclude."},
    "rating_comment": {"Description": "The reviewer's comment."},
}
# Always there, though the first two releases did not measure them.
_LATER = ("expected_error_percent", "mean_fa", "mean_md", "verdict", "verdict_reasons")


def describe_columns(
    members: Sequence[Member], divisors: dict[str, Divisor], split_by: str | None
) -> dict[str, Any]:
    """The table's columns, in order, as its JSON sidecar."""
    measures: dict[str, Any] = {}
    for member in members:
        if new := [name for name in member.quality if name not in measures]:
            try:
                described = member.stored.quality_columns()
            except DAMAGE:
                described = {}
            measures |= {name: described.get(name, {"Description": name}) for name in new}
    measures |= describe_measures(name for name in _LATER if name not in measures)
    shells = sorted((name for name in measures if name.startswith("snr_b")), key=_bvalue)
    order = [name for name in measures if name not in shells and name != "warnings"]
    order += shells + ["warnings"] * ("warnings" in measures)

    columns: dict[str, Any] = dict(_LEADING)
    used = {name: {"Kind": each.kind, "Value": each.value} for name, each in divisors.items()}
    columns["summary_motion"] = columns["summary_motion"] | {"Divisors": used}
    if split_by:
        columns["group"] = {"Description": f"The scan's group, by the dataset's {split_by}."}
    return columns | {name: measures[name] for name in order if name not in columns} | _TRAILING


def _bvalue(name: str) -> float:
    return number(name.removeprefix("snr_b"))


def study_columns(
    study: Study, members: Sequence[Member], ours: Sequence[str]
) -> dict[str, Column]:
    """By their headings: their own, or with `dataset_` in front of one that is `ours`."""
    columns: dict[str, Column] = {}
    for column in study.columns.values():
        heading = text_cell(column.name)
        if heading == "group" and study.values(heading) == [member.group for member in members]:
            continue  # it is there already, as what the cohort is split by
        while heading in ours or heading in columns:
            heading = f"dataset_{heading}"
        columns[heading] = column
    return columns


def as_tsv(members: Sequence[Member], columns: Sequence[str], study: dict[str, Column]) -> str:
    rows = [[*columns, *study]]
    for member in members:
        stored = member.stored
        row = member.quality | {
            "participant_id": f"sub-{stored.subject}",
            "session_id": f"ses-{stored.session}" if stored.session else "",
            "scan": stored.name,
            "status": member.status,
            "summary_motion": f"{member.summary:.6g}".replace("nan", ""),
            "summary_motion_percentile": f"{member.percentile:.6g}".replace("nan", ""),
            "group": member.group,
            "protocol_differences": "; ".join(member.differences),
            "cause": member.cause,
            "rating": member.rating.rating,
            "rating_comment": member.rating.comment,
        }
        row |= {name: x.value(stored.subject, stored.session) for name, x in study.items()}
        rows.append([text_cell(row.get(name, "")) for name in rows[0]])
    return format_cells(rows)
