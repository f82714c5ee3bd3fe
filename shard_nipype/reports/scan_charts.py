"""The charts of one scan: motion above slice weights, the residuals' mixtures, and convergence."""

import io
from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle, repeat
from typing import Any

import numpy as np
from PIL import Image

from shard_nipype.model.qspace import nearest_nodes
from shard_nipype.outputs.stored_tables import Columns, number
from shard_nipype.reports.charts import PALETTE, Axis, Chart, linear_axis, log_axis, ticks_within
from shard_nipype.reports.colours import coloured
from shard_nipype.reports.pages import data_uri

Ranges = list[list[float]] | None  # a sidecar's `BValueRanges`

WEIGHT_COLOURS = "OrRd_r"
_WIDE = 1200
_MOST_POINTS = 6000
_AXIS_COLOURS = PALETTE[1], PALETTE[2], PALETTE[0]  # as in direction-coloured maps
_SHELL_COLOURS = (
    "#222222",
    "#56b4e9",
    "#e69f00",
    "#6b4c9a",
    "#009e73",
    "#cc79a7",
    "#999999",
    "#d55e00",
    "#0072b2",
    "#f0e442",
)
_TRACES = (
    ("trans", "Translation (mm)", 1.0, ("left–right", "posterior–anterior", "inferior–superior")),
    ("rot", "Rotation (°)", 180 / np.pi, ("pitch", "roll", "yaw")),
)


def shell_label(bvalue: float, span: Sequence[float] | None = None) -> str:
    """By its b-value, or in a scan without shells by those of the node's volumes.

    >>> shell_label(1000.2), shell_label(615, (615, 923))
    ('b = 1000', 'b = 615 to 923')
    """
    return "b = " + " to ".join(dict.fromkeys(f"{value:.0f}" for value in span or [bvalue]))


def shell_colours(shells: list[float], ranges: Ranges = None) -> list[tuple[str, str]]:
    labels = map(shell_label, shells, ranges or repeat(None))
    return list(zip(labels, cycle(_SHELL_COLOURS)))


def shot_times(volumes: np.ndarray) -> np.ndarray:
    """The middle of each shot, in volumes. Volume v lasts from v − ½ to v + ½."""
    counts = np.bincount(volumes)
    within = np.arange(len(volumes)) - (np.cumsum(counts) - counts)[volumes]
    return volumes - 0.5 + (within + 0.5) / counts[volumes]


def slice_weights(shots: Columns) -> np.ndarray:
    """(slice, volume), with NaN where a run has no such slice."""
    sizes = [len(slices) for slices in shots["slices"]]
    slices = np.concatenate(list(shots["slices"]))
    weights = np.full((slices.max() + 1, shots["volume"].max() + 1), np.nan)
    weights[slices, np.repeat(shots["volume"], sizes)] = np.repeat(shots["weight"], sizes)
    return weights


def extremes(values: np.ndarray, most: int = _MOST_POINTS) -> np.ndarray:
    """The indices of at most `most` points that keep every peak of a trace."""
    if len(values) <= most:
        return np.arange(len(values))
    parts = np.array_split(np.arange(len(values)), most // 2)
    return np.unique([part[[values[part].argmin(), values[part].argmax()]] for part in parts])


def motion_charts(
    shots: Columns, shells: list[float], marked: list[int], ranges: Ranges = None
) -> list[Chart]:
    """Translation, rotation and slice weights on one time axis, with some volumes pointed out."""
    last = int(shots["volume"].max())
    time = Axis("", -0.5, last + 0.5, ticks_within(0, max(last, 0.4), 16, whole=True))
    times = shot_times(shots["volume"])
    charts = []
    for prefix, label, factor, names in _TRACES:
        traces = factor * np.array([shots[f"{prefix}_{axis}"] for axis in "xyz"])
        # At least ±1, so that a still head looks still.
        chart = Chart(time, linear_axis(label, traces, least=(-1, 1), ticks=7), _WIDE, 160)
        for trace, axis, name, colour in zip(traces, "xyz", names, _AXIS_COLOURS, strict=True):
            kept = extremes(trace)
            chart.line(times[kept], trace[kept], colour)
            chart.legend[f"{axis}: {name}"] = colour
        charts.append(chart)
    charts.append(_weight_chart(shots, replace(time, label="Volume"), shells, marked, ranges))
    for shot in np.flatnonzero(np.diff(shots["run"])) + 1:
        for chart in charts:
            label = f"run {shots['run'][shot] + 1}" if chart is charts[0] else ""
            chart.rule(shots["volume"][shot] - 0.5, label)
    return charts


def _weight_chart(
    shots: Columns, time: Axis, shells: list[float], marked: list[int], ranges: Ranges
) -> Chart:
    weights = slice_weights(shots)
    pixels = coloured(weights, 0, 1, WEIGHT_COLOURS)
    pixels[np.isnan(weights)] = 200
    picture = io.BytesIO()
    Image.fromarray(pixels[::-1]).save(picture, "PNG")

    top = len(weights) - 1
    slices = Axis("Slice", -0.5, top + 0.5, ticks_within(0, max(top, 0.4), 5, whole=True))
    chart = Chart(time, slices, _WIDE, 250, top=28)
    chart.image(data_uri(picture.getvalue(), "png"))
    bvalues = shots["bval"][np.unique(shots["volume"], return_index=True)[1]]
    colours = shell_colours(shells, ranges)
    for volume, shell in enumerate(nearest_nodes(shells, bvalues)):
        label, colour = colours[shell]
        chart.band(volume - 0.5, volume + 0.5, colour, f"Volume {volume}, {label}")
        if volume in marked:
            chart.pointer(volume, colour, f"Volume {volume}: the worst at {label}")
    return chart


def mixture_charts(
    shots: Columns,
    shells: list[float],
    mixtures: list[dict[str, Any] | None],
    ranges: Ranges = None,
) -> list[Chart]:
    shell_of_shot, colours = nearest_nodes(shells, shots["bval"]), shell_colours(shells, ranges)
    charts = []
    for index, ((label, _), mixture) in enumerate(zip(colours, mixtures or [], strict=False)):
        residuals = shots["residual"][(shell_of_shot == index) & (shots["residual"] > 0)]
        if residuals.size:
            charts.append(_mixture_chart(label, residuals, mixture))
    return charts


def _mixture_chart(title: str, residuals: np.ndarray, mixture: dict[str, Any] | None) -> Chart:
    axis = log_axis("Residual of a shot (RMS)", residuals, decades=3)
    bins = int(np.clip(2.5 * np.sqrt(len(residuals)), 10, 60))
    counts = axis.counts(residuals, bins)
    fine = axis.edges(240)
    curves = []
    if mixture:
        shots_per_density = len(residuals) * np.log(axis.high / axis.low) / bins
        for mean, sigma, share in zip(
            mixture["Means"], mixture["Sigmas"], mixture["Shares"], strict=True
        ):
            if number(share) > 0 and number(sigma) > 0:
                bell = np.exp(-0.5 * ((np.log(fine) - mean) / sigma) ** 2)
                curves.append(shots_per_density * share * bell / (sigma * np.sqrt(2 * np.pi)))
    tallest = min(np.max(curves, initial=counts.max()), 2 * counts.max())
    title += "" if mixture else " (no mixture fitted)"
    chart = Chart(axis, linear_axis("Shots", tallest), 300, 220, title, left=52)
    chart.histogram(counts, "#7a8591")
    for curve, colour in zip(curves, PALETTE, strict=False):  # the inliers, then the outliers
        chart.line(fine, curve, colour, "curve")
    return chart


def convergence_charts(epochs: list[dict[str, Any]]) -> list[Chart]:
    if not epochs:
        return []
    numbers = range(1, len(epochs) + 1)
    ticks = ticks_within(0.5, len(epochs) + 0.5, 10, whole=True)
    x = Axis("Epoch", 0.5, len(epochs) + 0.5, ticks if len(epochs) > 1 else (1,))
    charts = []
    for key, title, unit, factor in (
        ("Residual", "Median residual", "% of the lowest shell", 100),
        ("TranslationChange", "Change in translation", "mm RMS", 1),
        ("RotationChange", "Change in rotation", "° RMS", 1),
        ("OutlierRatio", "Outlier ratio", "%", 100),
    ):
        values = factor * np.array([number(epoch[key]) for epoch in epochs])
        chart = Chart(x, linear_axis(unit, values, least=(0, 1)), 300, 200, title, left=52)
        chart.line(numbers, values, "#7a8591")
        for count, value, epoch in zip(numbers, values, epochs, strict=True):
            if np.isfinite(value):
                tooltip = f"Epoch {count}, a pose per {epoch['Level']}: {value:.3g} {unit}"
                colour = PALETTE[0 if epoch["Level"] == "shot" else 4]
                chart.dot(count, value, colour, tooltip=tooltip)
        charts.append(chart)
    return charts
