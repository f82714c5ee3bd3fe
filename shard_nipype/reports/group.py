"""The group level: `group_qc.tsv`, its sidecar, `group.html`, and the cohort's methods."""

import json
import logging
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from shard_nipype.finding import SEVERITIES
from shard_nipype.outputs.publish import atomic_write
from shard_nipype.outputs.stored_tables import number
from shard_nipype.reports import cohort
from shard_nipype.reports.charts import PALETTE
from shard_nipype.reports.cohort_methods import cohort_methods
from shard_nipype.reports.group_charts import cohort_charts, effect_chart
from shard_nipype.reports.group_table import as_tsv, describe_columns, study_columns
from shard_nipype.reports.grouping import as_groups
from shard_nipype.reports.motion_effects import covariate_terms, group_differences, motion_effects
from shard_nipype.reports.pages import local_link, page_name, render
from shard_nipype.reports.protocols import compare_protocols
from shard_nipype.reports.ratings import RATINGS, RATINGS_FILE, Rating, read_ratings
from shard_nipype.reports.stored import StoredScan
from shard_nipype.reports.study import UNKNOWN, Study, read_study

logger = logging.getLogger("shard_nipype")

_URGENCY = ("fail", "check", "pass", "")


def write_group(
    bids_dir: Path,
    out_dir: Path,
    expected: Sequence[tuple[str, str, str | None]],
    *,
    split_by: str | None = None,
    adjust_for: Sequence[str] = (),
) -> Path:
    """Write the cohort's table, page and methods, and return the page's path.

    `expected` holds the (name, subject, session) of each scan that ought to have a result.
    `split_by` and `adjust_for` name columns of `participants.tsv` or of the `sessions.tsv` files.
    """
    members = cohort.read_members(out_dir, expected)
    scans = [(member.stored.subject, member.stored.session) for member in members]
    study = read_study(bids_dir, scans, needed=bool(split_by or adjust_for))
    ratings, unread = read_ratings(out_dir)
    for member in members:
        member.rating = ratings.get(member.stored.name, Rating())
    colours = _split(members, study, split_by) if split_by else {"": PALETTE[0]}
    divisors = cohort.rank_by_motion(members)
    done = [member for member in members if member.status == "done"]
    usual, differences = compare_protocols([member.protocol for member in done])
    unusual = defaultdict(list)
    for member, found in zip(done, differences, strict=True):
        member.differences = found
        if found:
            unusual["; ".join(found)].append(member.stored.name)

    links = {member.stored.name: _link(member.stored) for member in members}
    columns = describe_columns(members, divisors, split_by)
    added = study_columns(study, members, list(columns))
    warnings = [*study.warnings, *unread, *_stale_ratings(members)]
    methods = cohort_methods(done) if done else None
    page = render(
        "group.html",
        members=sorted(members, key=_urgency),
        misaligned=[member for member in done if member.has_misaligned_volumes],
        counts=Counter(member.status for member in members),
        verdicts=Counter(member.verdict for member in done),
        findings=_by_code(done),
        warnings=warnings,
        group_sizes=Counter(member.group for member in done),
        split_by=split_by,
        colours=colours,
        divisors=divisors,
        charts=cohort_charts(done, colours, links),
        motion=_motion(members, study, split_by, adjust_for, colours, links),
        usual=usual,
        unusual=unusual,
        links=links,
        methods=methods,
        choices=RATINGS,
        ratings_file=RATINGS_FILE,
        ratings=[[name, asdict(rating)] for name, rating in ratings.items()],
    )
    for warning in warnings:
        logger.warning(warning)
    described = columns | {name: column.description for name, column in added.items()}
    atomic_write(out_dir / "group_qc.json", json.dumps(described, indent=2) + "\n")
    atomic_write(out_dir / "group_qc.tsv", as_tsv(members, list(columns), added))
    if methods:
        atomic_write(out_dir / "logs" / "CITATION.md", methods.markdown())
        atomic_write(out_dir / "logs" / "CITATION.bib", methods.bibtex())
    atomic_write(out_dir / "group.html", page)
    return out_dir / "group.html"


def _urgency(member: cohort.Member) -> tuple[Any, ...]:
    """By verdict, and within one by expected error or else by motion. Scans without come last."""
    sizes = number(member.quality.get("expected_error_percent")), member.percentile
    rank = _URGENCY.index(member.verdict) if member.verdict in _URGENCY else 0
    return member.status != "done", rank, *np.nan_to_num(np.negative(sizes), nan=1)


def _by_code(members: Sequence[cohort.Member]) -> list[dict[str, Any]]:
    """The scans that have each finding, with one example; the worst and commonest first."""
    rows: dict[tuple[str, str], dict[str, Any]] = {}
    for member in members:
        for finding in member.findings:
            row = rows.setdefault((finding.code, finding.severity), {"first": finding, "in": set()})
            row["in"].add(member.stored.name)
    return sorted(
        rows.values(), key=lambda row: (-SEVERITIES.index(row["first"].severity), -len(row["in"]))
    )


def _stale_ratings(members: Sequence[cohort.Member]) -> list[str]:
    names = [member.stored.name for member in members if member.is_rating_stale]
    listed = ", ".join(names[:8]) + ", …" * (len(names) > 8)
    return [f"These scans have another result than when they were rated: {listed}."] * bool(names)


def _motion(
    members: Sequence[cohort.Member],
    study: Study,
    split_by: str | None,
    adjust_for: Sequence[str],
    colours: dict[str, str],
    links: dict[str, str],
) -> dict[str, Any]:
    """What still shows of the motion, in the scans that a study would keep."""
    kept = [
        index
        for index, member in enumerate(members)
        if member.status == "done" and member.verdict != "fail"
        if member.rating.rating != "exclude"
    ]
    scans, names = [members[index] for index in kept], list(dict.fromkeys(adjust_for))
    terms, groupings = [np.empty((len(kept), 0))], {}
    if split_by:
        groupings[split_by] = [member.group for member in scans]
    for name in names:
        values = study.values(name, "to allow for")
        values = [values[index] for index in kept]
        terms.append(covariate_terms(name, values))
        groupings.setdefault(name, as_groups(name, values)[0])
    covariates = np.hstack(terms)
    effects = motion_effects(scans, covariates)
    return {
        "scans": len(scans),
        "adjusted": names,
        "incomplete": int(np.isnan(covariates).any(axis=1).sum()),
        "mixed": any(member.differences for member in scans),
        "effects": effects,
        "charts": [effect_chart(effect, colours, links) for effect in effects],
        "differences": group_differences(scans, groupings),
    }


def _split(members: list[cohort.Member], study: Study, name: str) -> dict[str, str]:
    """Put each member in its group, and return the groups' colours."""
    groups, order = as_groups(name, study.values(name))
    for member, group in zip(members, groups, strict=True):
        member.group = group
    colours = dict(zip(order, PALETTE, strict=False))
    return colours | ({UNKNOWN: "#999999"} if UNKNOWN in groups else {})


def _link(stored: StoredScan) -> str:
    page = page_name(stored.subject)
    return local_link(page, stored.name) if (stored.out_dir / page).exists() else ""
