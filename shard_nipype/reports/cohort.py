"""The scans of a cohort, ranked by the paper's summary of motion."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from shard_nipype.finding import Finding
from shard_nipype.outputs.status import Status, read_statuses
from shard_nipype.outputs.stored_tables import DAMAGE, number
from shard_nipype.provenance import digest
from shard_nipype.reports.protocols import Protocol, protocol_of
from shard_nipype.reports.ratings import Rating
from shard_nipype.reports.stored import StoredScan, findings_in

# Each metric, and the level under which it is rounding error and counts as zero.
METRICS = {"translation_metric": 1e-12, "rotation_metric": 1e-16, "outlier_ratio": 1e-6}


@dataclass
class Member:
    """One scan of the cohort."""

    stored: StoredScan
    status: str
    cause: str = ""
    quality: dict[str, str] = field(default_factory=dict)
    sidecar: dict[str, Any] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)
    protocol: Protocol = field(default_factory=dict)
    differences: list[str] = field(default_factory=list)
    summary: float = np.nan
    percentile: float = np.nan
    group: str = ""
    rating: Rating = field(default_factory=Rating)

    @property
    def verdict(self) -> str:
        """Empty without a result, or for one of a release that gave none."""
        return self.quality.get("verdict", "")

    @property
    def result(self) -> str:
        """Changes when the scan is corrected to another result."""
        return digest(self.quality)[:8] if self.quality else ""

    @property
    def is_rating_stale(self) -> bool:
        return self.rating.result not in ("", self.result)

    @property
    def has_misaligned_volumes(self) -> bool:
        return number(self.quality.get("misaligned_volumes")) > 0


def read_members(out_dir: Path, expected: Sequence[tuple[str, str, str | None]]) -> list[Member]:
    """The expected scans, and any other that was recorded for their sessions, by name."""
    sessions = {(subject, session) for _, subject, session in expected}
    statuses = {status.name: status for status in read_statuses(out_dir)}
    scans = {name: (subject, session) for name, subject, session in expected}
    scans |= {
        s.name: (s.subject, s.session)
        for s in statuses.values()
        if (s.subject, s.session) in sessions
    }
    return [
        _read_member(StoredScan(out_dir, name, *scans[name]), statuses.get(name))
        for name in sorted(scans)
    ]


def _read_member(stored: StoredScan, status: Status | None) -> Member:
    if status is None:
        return Member(stored, "missing", "It has not been processed.")
    if status.state in ("queued", "running"):
        return Member(stored, "missing", f"It has not finished: it was last seen {status.state}.")
    if status.state != "done":
        return Member(stored, status.state, status.cause)
    try:
        sidecar = stored.sidecar()
        return Member(
            stored,
            "done",
            quality=stored.quality(),
            sidecar=sidecar,
            findings=findings_in(sidecar),
            protocol=protocol_of(sidecar),
        )
    except DAMAGE as error:
        return Member(stored, "missing", f"Its results cannot be read: {error}")


def column(members: Sequence[Member], name: str) -> np.ndarray:
    return np.array([number(member.quality.get(name)) for member in members])


@dataclass(frozen=True)
class Divisor:
    kind: str  # "median", "mean", or "none" for a metric that is left out
    value: float


def summary_motion(metrics: np.ndarray) -> tuple[np.ndarray, dict[str, Divisor]]:
    """The summary of each row of (scan, metric), NaN where it lacks one, and each divisor."""
    complete = np.isfinite(metrics).all(axis=1)
    divisors, squares = {}, []
    for values, (name, zero) in zip(metrics[complete].T, METRICS.items(), strict=True):
        divisors[name] = _divisor(values, zero)
        if divisors[name].kind != "none":
            squares.append((values / divisors[name].value) ** 2)
    summary = np.full(len(metrics), np.nan)
    summary[complete] = np.sqrt(np.mean(squares, axis=0)) if squares else 0
    return summary, divisors


def _divisor(values: np.ndarray, zero: float) -> Divisor:
    if values.size and np.median(values) > zero:
        return Divisor("median", float(np.median(values)))
    if values.size and values.mean() > zero:
        return Divisor("mean", float(values.mean()))
    return Divisor("none", 0.0)


def percentiles(values: np.ndarray) -> np.ndarray:
    """The percentage of finite values below each one, with ties counting half."""
    ordered = np.sort(values[np.isfinite(values)])
    below = np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")
    return np.where(np.isfinite(values), 50 * below / max(len(ordered), 1), np.nan)


def rank_by_motion(members: Sequence[Member]) -> dict[str, Divisor]:
    """Give each member its summary and percentile."""
    summaries, divisors = summary_motion(np.column_stack([column(members, m) for m in METRICS]))
    # Where the poses are wrong, the metrics that come from them understate the motion.
    failed = np.array([member.has_misaligned_volumes for member in members], bool)
    ranks = percentiles(summaries + failed * (np.nanmax(summaries, initial=0) + 1))
    for member, summary, percentile in zip(members, summaries, ranks, strict=True):
        member.summary, member.percentile = float(summary), float(percentile)
    return divisors
