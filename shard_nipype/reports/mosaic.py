"""Draws a view's planes side by side, at the same scale in mm, with their sides labelled."""

from functools import cache

import numpy as np
from PIL import Image, ImageChops, ImageDraw, ImageFont

from shard_nipype.reports.planes import View

WIDTH = 1200
_TALLEST = 480
_OUTLINE = (255, 196, 0)
_LETTERS = (160, 210, 255)


def grey(values: np.ndarray, white: float) -> np.ndarray:
    """Bytes that run from black at zero to white at `white`. Missing values are black."""
    return np.rint(255 * np.clip(np.nan_to_num(values / white), 0, 1)).astype(np.uint8)


def bright_end(values: np.ndarray) -> float:
    """A positive level that all but a few of the values stay under."""
    finite = values[np.isfinite(values)]
    level = float(np.percentile(finite, 98)) if finite.size else 0.0
    return level if level > 0 else 1.0


def draw(view: View, pixels: np.ndarray, outline: np.ndarray | None = None) -> Image.Image:
    """Lay out grey (pixel,) or RGB (pixel, 3) bytes, with the edge of a (pixel,) mask on top."""
    # Letters stand in a black border around each plane, where they hide nothing.
    border = 24 if len(view.planes) <= 3 else 14
    heights, widths = np.array([plane.extent for plane in view.planes]).T
    zoom = min((WIDTH - 2 * border * len(widths)) / widths.sum(), _TALLEST / heights.max())
    canvas = Image.new("RGB", (WIDTH, round(zoom * heights.max()) + 2 * border))
    cells = zoom * widths + 2 * border
    lefts = (WIDTH - cells.sum()) / 2 + np.cumsum(cells) - cells + border
    masks = None if outline is None else view.split(255 * outline.astype(np.uint8))
    for index, picture in enumerate(view.split(pixels)):
        size = max(round(zoom * widths[index]), 1), max(round(zoom * heights[index]), 1)
        corner = round(lefts[index]), (canvas.height - size[1] + border) // 2
        canvas.paste(Image.fromarray(picture).resize(size, Image.Resampling.BICUBIC), corner)
        if masks is not None:
            canvas.paste(_OUTLINE, corner, _edge(masks[index], size))
        _name_sides(canvas, view.planes[index].sides, (*corner, *size), border)
    return canvas


def _edge(mask: np.ndarray, size: tuple[int, int]) -> Image.Image:
    smooth = np.asarray(Image.fromarray(mask).resize(size, Image.Resampling.BICUBIC))
    padded = np.pad(smooth > 127, 1)
    neighbours = padded[2:, 1:-1], padded[:-2, 1:-1], padded[1:-1, 2:], padded[1:-1, :-2]
    return ImageChops.logical_xor(
        Image.fromarray(np.logical_or.reduce(neighbours)),
        Image.fromarray(np.logical_and.reduce(neighbours)),
    )


def _name_sides(canvas: Image.Image, sides: str, box: tuple[int, ...], border: int) -> None:
    left, top, width, height = box
    middle = top + (height - border) // 2
    places = (
        (left - border, middle),
        (left + width, middle),
        (left + (width - border) // 2, top - border),
    )
    for letter, place, towards in zip(sides, places, (1, -1, 0), strict=True):
        canvas.paste(_LETTERS, place, _glyph(letter, border, towards))


@cache
def _glyph(letter: str, size: int, towards: int) -> Image.Image:
    """A letter in a square, set to its left (-1), middle (0) or right (1), towards its plane."""
    glyph = Image.new("L", (size, size))
    centre = size / 2 + towards * size / 8, size / 2
    font = ImageFont.load_default(size - 2)
    ImageDraw.Draw(glyph).text(centre, letter, fill=255, font=font, anchor="mm")
    return glyph
