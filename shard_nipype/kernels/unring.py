"""The search for the sub-voxel shift that rings least, on lines that are a vector's lanes."""

from typing import Any

import numpy as np

from shard_nipype.kernels.compiler import kernel, part
from shard_nipype.kernels.simd import (
    WIDE,
    absolute,
    load_wide,
    splat_wide,
    store,
    where_equal,
    where_less,
)

TERMS = 6  # of the polynomial in the shift
LINES = 4 * WIDE


@part
def _terms(terms: np.ndarray, i: int, lane: int) -> tuple[Any, ...]:
    at = i * TERMS * LINES + lane
    return (
        load_wide(terms, at),
        load_wide(terms, at + LINES),
        load_wide(terms, at + 2 * LINES),
        load_wide(terms, at + 3 * LINES),
        load_wide(terms, at + 4 * LINES),
        load_wide(terms, at + 5 * LINES),
    )


@part
def _at(c: tuple[Any, ...], s: Any) -> Any:
    return c[0] + s * (c[1] + s * (c[2] + s * (c[3] + s * (c[4] + s * c[5]))))


@part
def _around(i: int, n: int) -> int:
    return i + n if i < 0 else i - n if i >= n else i


@part
def _variation(recent: np.ndarray, slot: int, step: Any) -> Any:
    """The sizes of a shift's last three steps, summed. `recent` has its last one and last two."""
    size, at = absolute(step), 2 * WIDE * slot
    variation = size + load_wide(recent, at + WIDE)
    store(recent, at + WIDE, size + load_wide(recent, at))
    store(recent, at, size)
    return variation


@part
def _search(
    found: np.ndarray,
    recent: np.ndarray,
    lines: np.ndarray,
    terms: np.ndarray,
    shifts: np.ndarray,
    lane: int,
) -> None:
    """For each i, the least variation from sample i to i + 3, and the shift that has it."""
    n = len(lines)
    for step in range(n + 2):  # the first two only fill `recent`
        i, j = _around(step, n), _around(step + 1, n)
        a, b = _terms(terms, i, lane), _terms(terms, j, lane)
        c = b[0] - a[0], b[1] - a[1], b[2] - a[2], b[3] - a[3], b[4] - a[4], b[5] - a[5]
        plain = load_wide(lines, j * LINES + lane) - load_wide(lines, i * LINES + lane)
        least, best = _variation(recent, 0, plain), splat_wide(0)
        # Negative shifts keep a record of their own, so that neither waits for the other.
        least_back, best_back = least, best
        for index in range(len(shifts)):
            s = splat_wide(shifts[index])
            square = s * s
            even, odd = (
                c[0] + square * (c[2] + square * c[4]),
                c[1] + square * (c[3] + square * c[5]),
            )
            new = _variation(recent, 2 * index + 1, even + s * odd)
            best, least = where_less(new, least, s, best), where_less(new, least, new, least)
            new = _variation(recent, 2 * index + 2, even - s * odd)
            best_back = where_less(new, least_back, s, best_back)
            least_back = where_less(new, least_back, new, least_back)
        at = 2 * WIDE * _around(step - 2, n)
        store(found, at, where_less(least_back, least, least_back, least))
        store(found, at + WIDE, where_less(least_back, least, splat_wide(0) - best_back, best))


@part
def _shift(
    out: np.ndarray, found: np.ndarray, lines: np.ndarray, terms: np.ndarray, lane: int
) -> None:
    """Take each sample at the better of its two sides' shifts, and interpolate it back."""
    n, zero = len(lines), splat_wide(0)
    for i in range(n):
        left, right = 2 * WIDE * _around(i - 4, n), 2 * WIDE * _around(i + 1, n)
        on_left, on_right = load_wide(found, left + WIDE), load_wide(found, right + WIDE)
        s = where_less(load_wide(found, right), load_wide(found, left), on_right, on_left)
        previous = _at(_terms(terms, _around(i - 1, n), lane), s)
        following = _at(_terms(terms, _around(i + 1, n), lane), s)
        here = _at(_terms(terms, i, lane), s)
        value = here + absolute(s) * (where_less(zero, s, previous, following) - here)
        store(
            out, i * LINES + lane, where_equal(s, zero, load_wide(lines, i * LINES + lane), value)
        )


@kernel
def unring_lines(lines: np.ndarray, terms: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Periodic `lines` (n, LINES), each sample taken at the shift that varies least beside it.

    `terms` (n, TERMS, LINES) are polynomials in s for the lines' values at i + s. Each of the
    positive `shifts` is tried both ways. The variation is that over three steps, from one sample
    away, to the left or to the right.
    """
    out, found = np.empty_like(lines), np.empty(2 * WIDE * len(lines), np.float32)
    recent = np.zeros(2 * WIDE * (2 * len(shifts) + 1), np.float32)
    for lane in range(0, LINES, WIDE):
        _search(found, recent, lines, terms, shifts, lane)
        _shift(out, found, lines, terms, lane)
    return out
