"""Charts as lists of SVG elements, which `templates/chart.html` writes out.

Matplotlib's figures would cost a second per scan, and their points can neither name a scan nor
follow a filter.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

# Colours that colour-blind readers can tell apart.
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6b4c9a", "#555555")


@dataclass(frozen=True)
class Axis:
    label: str
    low: float
    high: float
    ticks: tuple[float, ...]
    log: bool = False

    def fraction(self, values: ArrayLike) -> np.ndarray:
        """How far along the axis values lie. Those beyond an end, such as log 0, are put at it."""
        values = np.clip(values, self.low, self.high)
        if self.log:
            return np.log(values / self.low) / math.log(self.high / self.low)
        return (values - self.low) / (self.high - self.low)

    def edges(self, bins: int) -> np.ndarray:
        return (np.geomspace if self.log else np.linspace)(self.low, self.high, bins + 1)

    def counts(self, values: np.ndarray, bins: int) -> np.ndarray:
        return np.histogram(self.fraction(values[np.isfinite(values)]), bins, (0, 1 + 1e-9))[0]


def ticks_within(low: float, high: float, most: int, *, whole: bool = False) -> tuple[float, ...]:
    """Round numbers, two at least, and if that allows no more than `most` steps to the range."""
    least = (high - low) / most
    power = 10.0 ** math.floor(math.log10(least))
    steps = [power * factor for factor in (0.1, 0.2, 0.5, 1, 2, 5, 10)]
    widest = next(index for index, step in enumerate(steps) if step >= least)
    for step in steps[widest::-1]:
        step = max(step, 1.0) if whole and math.floor(high) > math.ceil(low) else step
        counts = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
        if len(counts) > 1:
            break
    return tuple(count * step for count in counts)


def linear_axis(
    label: str, values: ArrayLike, *, least: Sequence[float] = (0,), ticks: int = 5
) -> Axis:
    """An axis that covers the values with a small margin, and also the values in `least`."""
    finite = np.ravel(values)[np.isfinite(np.ravel(values))]
    covered = np.concatenate([1.06 * finite, least])
    low, high = float(covered.min()), float(covered.max())
    high = high if high > low else low + 1
    return Axis(label, low, high, ticks_within(low, high, ticks))


def close_axis(label: str, values: np.ndarray) -> Axis:
    """An axis that covers the values with a small margin, and need not reach zero."""
    margin = 0.06 * float(np.ptp(values)) or 0.01 * abs(float(values[0])) or 1.0
    low, high = float(values.min()) - margin, float(values.max()) + margin
    return Axis(label, low, high, ticks_within(low, high, 5))


def log_axis(label: str, values: np.ndarray, *, decades: int = 7) -> Axis:
    """An axis that covers the positive values, down to `decades` below the largest."""
    positive = values[values > 0] if (values > 0).any() else np.ones(1)
    high = 1.25 * float(positive.max())
    low = max(float(positive.min()) / 1.25, high / 10**decades)
    span = math.log10(high / low)
    if span < 0.7:
        return Axis(label, low, high, ticks_within(low, high, 4), log=True)
    steps = (1, 2, 5) if span < 1.8 else (1, 3) if span < 2.6 else (1,)
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)), 1 + (span > 5.5))
    ticks = (step * 10.0**power for power in powers for step in steps)
    return Axis(label, low, high, tuple(tick for tick in ticks if low <= tick <= high), log=True)


@dataclass(frozen=True)
class Mark:
    tag: str
    attributes: dict[str, Any]
    text: str = ""
    tooltip: str = ""
    link: str = ""


@dataclass
class Chart:
    """A frame with two axes. Its methods take values in the axes' units."""

    x: Axis
    y: Axis
    width: int = 390
    height: int = 250
    title: str = ""
    legend: dict[str, str] = field(default_factory=dict)  # label: colour
    marks: list[Mark] = field(default_factory=list)
    left: int = 62
    top: int = 24

    @property
    def right(self) -> int:
        return self.width - 16

    @property
    def bottom(self) -> int:
        return self.height - (42 if self.x.label else 4)

    def across(self, values: ArrayLike) -> np.ndarray:
        return np.round(self.left + (self.right - self.left) * self.x.fraction(values), 2)

    def down(self, values: ArrayLike) -> np.ndarray:
        return np.round(self.bottom - (self.bottom - self.top) * self.y.fraction(values), 2)

    def line(self, x: ArrayLike, y: ArrayLike, colour: str, style: str = "line") -> None:
        points = np.column_stack([self.across(x), self.down(y)])
        text = " ".join(f"{a},{b}" for a, b in points[np.isfinite(points).all(axis=1)].tolist())
        self.marks.append(Mark("polyline", {"points": text, "color": colour, "class": style}))

    def ribbon(self, x: np.ndarray, low: np.ndarray, high: np.ndarray, colour: str) -> None:
        self.line(np.r_[x, x[::-1]], np.r_[low, high[::-1]], colour, "ribbon")

    def histogram(self, heights: np.ndarray, colour: str) -> None:
        x = np.repeat(self.x.edges(len(heights)), 2)
        self.line(x, np.pad(np.repeat(heights, 2), 1), colour, "bars")

    def dot(
        self, x: float, y: float, colour: str, *, tooltip: str, link: str = "", key: str = ""
    ) -> None:
        place = {"cx": self.across(x), "cy": self.down(y), "r": 3.5}
        attributes = place | {"color": colour, "class": "dot", "data-key": key or None}
        self.marks.append(Mark("circle", attributes, tooltip=tooltip, link=link))

    def image(self, uri: str) -> None:
        """Fill the frame with a picture."""
        box = {"x": self.left, "y": self.top}
        box |= {"width": self.right - self.left, "height": self.bottom - self.top}
        self.marks.append(Mark("image", box | {"href": uri, "preserveAspectRatio": "none"}))

    def band(self, start: float, stop: float, colour: str, tooltip: str) -> None:
        """A strip above the frame."""
        left, right = self.across([start, stop])
        box = {"x": left, "y": self.top - 9, "width": round(right - left, 2), "height": 7}
        self.marks.append(Mark("rect", box | {"fill": colour, "class": "band"}, tooltip=tooltip))

    def pointer(self, x: float, colour: str, tooltip: str) -> None:
        """A triangle that points down at the strip."""
        path = f"M{self.across(x)},{self.top - 10} l-6,-10 h12 z"
        self.marks.append(Mark("path", {"d": path, "fill": colour}, tooltip=tooltip))

    def rule(self, x: float, label: str = "") -> None:
        self.line([x, x], [self.y.low, self.y.high], "#555555", "rule")
        place = {"x": self.across(x) + 3, "y": self.top + 12, "class": "small"}
        self.marks.append(Mark("text", place, text=label))
