"""The paper's histograms and scatter plots of a cohort's motion, and what still shows of it."""

from collections.abc import Sequence

import numpy as np

from shard_nipype.reports.charts import Axis, Chart, close_axis, linear_axis, log_axis
from shard_nipype.reports.cohort import Member, column, percentiles
from shard_nipype.reports.motion_effects import MEASURES, MOTIONS, Effect

DEGREES_SQUARED = (180 / np.pi) ** 2

Metric = tuple[Axis, np.ndarray]


def cohort_charts(
    members: Sequence[Member], colours: dict[str, str], links: dict[str, str]
) -> list[Chart]:
    """Of corrected scans. `colours` is by group, and `links` by the scan's name."""
    if not members:
        return []
    translation = _logarithmic("Translation metric (mm²)", column(members, "translation_metric"))
    rotation = _logarithmic(
        "Rotation metric (deg²)", DEGREES_SQUARED * column(members, "rotation_metric")
    )
    percentages = 100 * column(members, "outlier_ratio")
    outliers = linear_axis("Outlier ratio (%)", percentages, least=(0, 1)), percentages
    summary = _logarithmic("Summary motion", np.array([member.summary for member in members]))

    groups = np.array([member.group for member in members])
    ranking = _histogram(summary, groups, colours)
    finite = summary[1][np.isfinite(summary[1])]
    if len(finite) >= 20:
        ranking.title = "Dashed: 5th, 50th and 95th percentiles"
        for value in np.percentile(finite, (5, 50, 95)):
            ranking.rule(value)
    return [
        *(_histogram(metric, groups, colours) for metric in (translation, rotation, outliers)),
        _scatter(translation, rotation, members, colours, links),
        _scatter(rotation, outliers, members, colours, links),
        ranking,
    ]


def effect_chart(effect: Effect, colours: dict[str, str], links: dict[str, str]) -> Chart:
    """The scans, over the fitted line and its 95% interval."""
    measure, motion = (
        name[0].upper() + name[1:] + f" ({unit})" * bool(unit)
        for name, unit, _ in (MEASURES[effect.measure], MOTIONS[effect.motion])
    )
    along = np.linspace(effect.x.min(), effect.x.max(), 24)
    limits = effect.line.interval(along - effect.x.mean()) if effect.line else np.empty((3, 0))
    y_axis = close_axis(measure, np.r_[effect.y, limits.ravel()])
    chart = Chart(linear_axis(motion, effect.x), y_axis, width=300, top=8)
    if effect.line:
        chart.ribbon(along, limits[0], limits[2], "#555555")
    for member, x, y in zip(effect.members, effect.x, effect.y, strict=True):
        name = member.stored.name
        chart.dot(x, y, colours[member.group], tooltip=name, link=links[name], key=name)
    if effect.line:
        chart.line(along, limits[1], "#1c2530", "curve")
    return chart


def spearman(x: np.ndarray, y: np.ndarray) -> float:
    """NaN where there are too few pairs, or nothing varies."""
    both = np.isfinite(x) & np.isfinite(y)
    if both.sum() < 5 or np.ptp(x[both]) == 0 or np.ptp(y[both]) == 0:
        return np.nan
    return float(np.corrcoef(percentiles(x[both]), percentiles(y[both]))[0, 1])


def _logarithmic(label: str, values: np.ndarray) -> Metric:
    return log_axis(label, values), values


def _histogram(metric: Metric, groups: np.ndarray, colours: dict[str, str]) -> Chart:
    axis, values = metric
    present = [name for name in colours if name in groups]
    bins = int(np.clip(1.5 * np.sqrt(len(values) / len(present)), 8, 32))
    counts = [axis.counts(values[groups == name], bins) for name in present]
    shares = [100 * count / max(count.sum(), 1) for count in counts]
    chart = Chart(axis, linear_axis("% of the group" if len(present) > 1 else "% of scans", shares))
    for name, share in zip(present, shares, strict=True):
        chart.histogram(share, colours[name])
    return chart


def _scatter(
    x: Metric, y: Metric, members: Sequence[Member], colours: dict[str, str], links: dict[str, str]
) -> Chart:
    correlation = spearman(x[1], y[1])
    title = "" if np.isnan(correlation) else f"Spearman ρ = {correlation:.2f}"
    chart = Chart(x[0], y[0], title=title, left=74)  # wide enough for ticks such as 0.0001
    for member, across, up in zip(members, x[1], y[1], strict=True):
        if np.isfinite(across + up):
            name = member.stored.name
            chart.dot(across, up, colours[member.group], tooltip=name, link=links[name], key=name)
    return chart
