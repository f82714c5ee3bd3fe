"""`group_qc.tsv`: a row per scan, and what its columns mean."""

from collections.abc import Sequence
from typing import Any

from shard_nipype.io.tsv import format_cells, text_cell
from shard_nipype.outputs.stored_tables import DAMAGE, number
from shard_nipype.reports.cohort import Divisor, Member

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
}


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


def as_tsv(members: Sequence[Member], columns: Sequence[str]) -> str:
    rows = [list(columns)]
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
        }
        rows.append([text_cell(row.get(name, "")) for name in columns])
    return format_cells(rows)
