"""Whether motion still shows in a cohort's measures, and whether its groups differ in motion."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from shard_nipype.errors import InputError
from shard_nipype.reports.cohort import Member, column
from shard_nipype.reports.study import UNKNOWN, amount

# By their columns: a name, a unit, and the factor that gives that unit.
MEASURES = {"mean_fa": ("Mean FA", "", 1), "mean_md": ("Mean MD", "µm²/ms", 1)}
MOTIONS = {"mean_fd": ("mean FD", "mm", 1), "outlier_ratio": ("outlier ratio", "%", 100)}

_ALPHA = 0.05
_LEAST_FREEDOM = 8  # subjects beyond the model's terms: ten, without covariates
_LEAST_IN_GROUP = 5  # subjects


@dataclass(frozen=True)
class Line:
    """y = level + slope (x − mean x), with the covariates at their means."""

    level: float
    slope: float
    covariance: np.ndarray  # of those two
    freedom: float

    @property
    def quantile(self) -> float:
        return float(stats.t.isf(_ALPHA / 2, self.freedom))

    @property
    def p(self) -> float:
        t = abs(self.slope) / (np.sqrt(self.covariance[1, 1]) + 1e-12)
        return float(2 * stats.t.sf(t, self.freedom))

    def interval(self, offsets: np.ndarray) -> np.ndarray:
        """(3, offset): the line's lower limit, the line, and its upper limit."""
        terms = np.column_stack([np.ones(len(offsets)), offsets])
        margin = self.quantile * np.sqrt(np.vecdot(terms @ self.covariance, terms))
        return self.level + self.slope * offsets + np.outer([-1, 0, 1], margin)


@dataclass(frozen=True)
class Effect:
    measure: str
    motion: str
    members: list[Member]
    x: np.ndarray
    y: np.ndarray  # adjusted for the covariates, where there is a line
    line: Line | None
    obstacle: str = ""  # why there is none

    @property
    def shows(self) -> bool:
        """Allowing for the number of comparisons."""
        return bool(self.line and self.line.p < _ALPHA / len(MEASURES) / len(MOTIONS))

    @property
    def conclusion(self) -> str:
        measure, (motion, unit, _) = MEASURES[self.measure][0], MOTIONS[self.motion]
        if self.line is None:
            return f"{measure} against {motion}: {self.obstacle}."
        low, high = np.percentile(self.x, (10, 90))
        low, high = (low, high) if high > low else (self.x.min(), self.x.max())
        margin = self.line.quantile * np.sqrt(self.line.covariance[1, 1])
        slopes = self.line.slope + margin * np.array([-1, 0, 1])
        least, change, most = 100 * slopes * (high - low) / self.line.level
        size = (
            f"{change:+.1f}% (95% interval {least:+.1f} to {most:+.1f}%) from {low:.2g} to "
            f"{high:.2g} {unit}".replace("-", "−").replace(" %", "%")
        )
        verb = "fall" if change < 0 else "rise"
        if self.shows:
            return f"{measure} {verb}s with {motion}: {size}."
        if self.line.p < _ALPHA:
            doubt = "though among four tests this can be chance"
            return f"{measure} may {verb} with {motion}, {doubt}: {size}."
        return f"{measure} shows no clear change with {motion}: {size}."


def covariate_terms(name: str, values: Sequence[str]) -> np.ndarray:
    """(scan, term): a number, or an indicator of each value but one. NaN where it is unknown."""
    levels = sorted(set(values) - {UNKNOWN})
    words = [level for level in levels if np.isnan(amount(level))]
    if not words:
        return np.array([amount(value) for value in values]).reshape(-1, 1)
    if len(levels) - len(words) > max(len(words), _LEAST_IN_GROUP):
        cause = f"the column has numbers, but also {', '.join(map(repr, words[:3]))}"
        raise InputError(f"--adjust-for {name}", cause, "Write a number or n/a in each row.")
    terms = np.array(
        [[value == level for level in levels[1:] or levels] for value in values], float
    )
    return np.where(np.equal(values, UNKNOWN)[:, None], np.nan, terms)


def motion_effects(members: Sequence[Member], covariates: np.ndarray) -> list[Effect]:
    """Of each measure against each kind of motion. `covariates` is (scan, term)."""
    effects = []
    for measure in MEASURES:
        for motion, (*_, factor) in MOTIONS.items():
            x, y = factor * column(members, motion), column(members, measure)
            known = np.isfinite(x + y + covariates.sum(axis=1))
            if own := [member for member, kept in zip(members, known, strict=True) if kept]:
                subjects = [member.stored.subject for member in own]
                fitted = fit_line(x[known], y[known], covariates[known], subjects)
                effects.append(Effect(measure, motion, own, x[known], *fitted))
    return effects


def fit_line(
    x: np.ndarray, y: np.ndarray, covariates: np.ndarray, subjects: Sequence[str]
) -> tuple[np.ndarray, Line | None, str]:
    """The adjusted y, and the least-squares line or why there is none."""
    others = covariates - covariates.mean(axis=0)
    others /= np.where(others.std(axis=0) > 1e-12, others.std(axis=0), np.inf)
    owners = np.unique(subjects, return_inverse=True)[1]
    count, rank = owners.max() + 1, np.linalg.matrix_rank(others) if others.size else 0
    if count < (needed := _LEAST_FREEDOM + 2 + rank):
        return y, None, f"a line needs {needed} subjects, not {count}"
    if np.count_nonzero(x != np.median(x)) < _LEAST_IN_GROUP:
        return y, None, "too few scans differ in it"
    design = np.column_stack([np.ones(len(x)), x - x.mean(), others])
    if np.linalg.matrix_rank(design) < 2 + rank:
        return y, None, "it cannot be told apart from the columns that are allowed for"

    inverse = np.linalg.pinv(design)
    terms = inverse @ y
    line = Line(terms[0], terms[1], *_jackknife(design, inverse, y - design @ terms, owners))
    return y - others @ terms[2:], line, ""


def _jackknife(
    design: np.ndarray, inverse: np.ndarray, residuals: np.ndarray, owners: np.ndarray
) -> tuple[np.ndarray, float]:
    """The covariance of the first two terms, and the degrees of freedom of the second.

    It is Σ dᵢ dᵢᵀ, with dᵢ the change when subject i is left out (HC3, if each has one scan). The
    degrees of freedom are Satterthwaite's, and are few where a few heads decide the slope. So
    neither repeated scans nor one restless head make a slope look certain.
    """
    factors = np.zeros((2, owners.max() + 1, len(owners)))  # dᵢ = factors[:, i] @ residuals
    for subject in range(factors.shape[1]):
        own = owners == subject
        values, vectors = np.linalg.eigh(np.eye(own.sum()) - design[own] @ inverse[:, own])
        # A subject that alone has a value of a covariate is fitted exactly, and says nothing.
        scaled = vectors / np.where(values > 1e-9, values, np.inf)
        factors[:, subject, own] = inverse[:2, own] @ scaled @ vectors.T
    changes, slope = factors @ residuals, factors[1]
    moments = np.diag(np.vecdot(slope, slope)) - slope @ design @ (inverse @ slope.T)
    return changes @ changes.T, float(moments.trace() ** 2 / np.square(moments).sum())


def group_differences(
    members: Sequence[Member], groupings: Mapping[str, Sequence[str]]
) -> list[tuple[bool, str]]:
    """For each column that divides the scans: whether its groups differ in motion, and how.

    By Kruskal-Wallis tests of the subjects' means.
    """
    found = []
    for name, groups in groupings.items():
        for motion, (label, unit, factor) in MOTIONS.items():
            scans: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
            for member, group, value in zip(members, groups, column(members, motion), strict=True):
                if group != UNKNOWN and np.isfinite(value):
                    scans[group][member.stored.subject].append(factor * value)
            means = {
                group: [np.mean(values) for values in own.values()]
                for group, own in sorted(scans.items())
                if len(own) >= _LEAST_IN_GROUP
            }
            if len(means) < 2:
                needed = f"two groups of {_LEAST_IN_GROUP} subjects"
                found.append((False, f"To compare motion by {name} takes {needed}."))
                break
            varies = np.ptp(np.concatenate(list(means.values()))) > 0
            p = stats.kruskal(*means.values()).pvalue if varies else 1.0
            differs = bool(p < _ALPHA / len(MOTIONS) / len(groupings))
            medians = "; ".join(f"{group}: {np.median(x):.2g}" for group, x in means.items())
            claim = "differ" if differs else "do not clearly differ"
            text = f"The groups by {name} {claim} in {label} (p = {p:.2g})."
            found.append((differs, f"{text} Their medians, in {unit}, are {medians}."))
    return found
