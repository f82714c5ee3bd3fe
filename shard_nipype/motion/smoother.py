"""A robust smoother of poses over time, which also separates out systematic errors.

Each unit is measured as its true pose plus some effects plus noise. The effects are
patterns that no head would follow, such as an offset for each shell: only the continuity of the
motion tells them from it. All lengths are in mm.

With mᵤ the measurement of unit u, Hᵤ its information and Eᵤ the design of the effects, the poses
μ and the effects e minimise

    Σᵤ wᵤ (mᵤ - μᵤ - Eᵤe)ᵀ Hᵤ (mᵤ - μᵤ - Eᵤe)  +  Σₖ (eₖ - ēₖ)² / σₖ²
      +  Σᵤ ‖μᵤ₊₁ - μᵤ‖² / sᵤ²  +  Σᵤ ‖μᵤ₊₁ - 2μᵤ + μᵤ₋₁‖² / bᵤ².

Each round sets wᵤ = (ν + 6) / (ν + dᵤ²) from the unit's Mahalanobis distance dᵤ (Student's t), and
raises the expected step sᵤ and bend bᵤ with the local speed, so that jumps survive.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import partial, reduce
from itertools import pairwise, starmap

import numpy as np
from scipy import linalg, ndimage

from shard_nipype.constants import LEAST_WEIGHT
from shard_nipype.kernels.banded import solve_lower
from shard_nipype.method import DEFAULT, Method
from shard_nipype.parallel import chunks, thread_stream
from shard_nipype.robust import robust_sigmas

_UNITS_AT_ONCE = 400  # whose rows of the normal equations are in memory together
_ROUNDS = 6  # of reweighting
_ROUNDS_WITH_EFFECTS = (0, 1, 4)  # solving for them is most of the cost
# At rest, the size of a step and of its change, as shares of a typical measurement's error.
_RESTING_STEP, _RESTING_BEND = 0.12, 0.03
_MOVING = 2.0  # on the move, their size as a multiple of the local speed
_CHI2_MEDIAN = 5.35  # with six degrees of freedom
_MOST_OVERSTATED = 30.0  # the largest factor by which registration's information is lowered
_LEAST_PAIRS = 10  # of neighbouring shots, for their scatter to give that factor
VAGUE = 1e-3  # mm⁻²: the information of a parameter that was not measured
_FIRST_STEP = 10.0  # typical errors: the size of a step in the first round
_SPEED_SIGMA = 0.75  # shots, over which the local speed is smoothed
_GRADIENT_MARGIN = 2.0  # times the squared step within volumes, which one between them must exceed
_FREEDOM = 40.0  # ν: only a pose that is very far off loses weight
# The weight of a rejected shot. Its own pose is mostly right, though less surely so.
_REJECTED_WEIGHT = 0.7


class Gap(IntEnum):
    """What lies between two units."""

    SHOT = 0
    NEW_GRADIENT = 1  # the next shot, but of the next volume
    VOLUME = 2
    RUN = 3  # nothing ties the poses on either side


@dataclass(frozen=True)
class Observations:
    """Six pose parameters per unit, then any that only the effects can explain."""

    values: np.ndarray  # (unit, parameter)
    information: np.ndarray  # (unit, parameter, parameter), up to a common factor
    trust: np.ndarray  # (unit,) inlier weights
    kinds: np.ndarray  # (unit,) equal where the information is off by the same factor
    gaps: np.ndarray  # (unit - 1,) the `Gap` to the next unit
    # (unit,) how many neighbours in time share an error, which their scatter therefore hides.
    sharing: np.ndarray | float = 1.0


@dataclass(frozen=True)
class Effects:
    """First, for each pattern, an effect on each of the six pose parameters; then the others."""

    patterns: np.ndarray  # (unit, pattern)
    others: np.ndarray  # (unit, parameter, effect)
    means: np.ndarray  # of their Gaussian priors
    sigmas: np.ndarray
    # Groups of effects that stay at their means unless `supported(change, held_out)`, as in
    # `scanner/support.py`. The last is judged first, and each among those that are still in.
    optional: tuple[tuple[slice, Callable[[np.ndarray, Callable[[], np.ndarray]], bool]], ...] = ()

    def apply(self, sizes: np.ndarray) -> np.ndarray:
        """What effects of these sizes add to the (unit, parameter) values; or columns of them."""
        on_poses, rest = np.split(sizes, [6 * self.patterns.shape[1]])
        values = self.others @ rest
        values[:, :6] += np.tensordot(self.patterns, on_poses.reshape(-1, 6, *sizes.shape[1:]), 1)
        return values


def smooth_poses(
    observations: Observations, effects: Effects, threads: int = 1, method: Method = DEFAULT
) -> tuple[np.ndarray, np.ndarray]:
    """The (unit, 6) poses and the effects, by iteratively reweighted least squares."""
    values, trust = observations.values, observations.trust
    information, noise = _calibrate(observations)
    found, weights = np.zeros_like(effects.means), np.maximum(trust, LEAST_WEIGHT)
    gaps = observations.gaps[:, None]
    if not method.has("gradient_steps"):
        gaps = np.where(gaps == Gap.NEW_GRADIENT, Gap.SHOT, gaps)
    # Shots start equally and weakly tied, so that the effects are seen before they pass for motion.
    steps, bends = _stiffness(values[:, :6], values[:, :6], gaps, noise)
    stiffness = (
        np.where(gaps < Gap.VOLUME, 1 / (_FIRST_STEP * noise) ** 2, steps),
        np.zeros_like(bends),
    )
    for index in range(_ROUNDS):
        system = _System(information * weights[:, None, None], *stiffness)
        if index in _ROUNDS_WITH_EFFECTS:
            # An effect is only judged once the steps that it causes no longer pass for motion.
            last = index == _ROUNDS_WITH_EFFECTS[-1]
            judged = effects if last else replace(effects, optional=())
            found = system.solve_effects(values, judged, observations.gaps, threads)
        left = values - effects.apply(found)
        poses = system.solve_poses(left)
        stiffness = _stiffness(poses, left[:, :6], gaps, noise)
        left = left[:, :6] - poses
        distance = np.einsum("ui,uij,uj->u", left, information[:, :6, :6], left)
        weights = np.maximum(trust, _REJECTED_WEIGHT)
        if method.has("heavy_tails"):
            weights = (_FREEDOM + 6) / (_FREEDOM + distance) * weights
    return poses, found


def _calibrate(observations: Observations) -> tuple[np.ndarray, float]:
    """The information, scaled to the scatter between neighbours; and a typical unit's error."""
    information, good = observations.information, observations.trust > 0.5
    covariance = np.linalg.inv(information[:, :6, :6] + VAGUE * np.eye(6))
    steps = np.diff(observations.values[:, :6], axis=0)[..., None]
    distance = (steps * np.linalg.solve(covariance[1:] + covariance[:-1], steps)).sum(axis=(1, 2))
    kinds = observations.kinds
    pairs = good[1:] & good[:-1] & (observations.gaps == Gap.SHOT) & (kinds[1:] == kinds[:-1])
    factors = np.ones(len(good))
    for kind in np.unique(kinds):
        own = distance[pairs & (kinds[1:] == kind)]
        if len(own) > _LEAST_PAIRS:
            factors[kinds == kind] = np.clip(np.median(own) / _CHI2_MEDIAN, 1, _MOST_OVERSTATED)
    variances = factors * np.trace(covariance, axis1=1, axis2=2) / 6
    noise = np.sqrt(np.median(variances[good] if good.any() else variances))
    factors *= observations.sharing
    return information / factors[:, None, None], float(noise)


def _stiffness(
    poses: np.ndarray, measured: np.ndarray, gaps: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """The precision of each step and of each change of step: low where the head is on the move.

    Steps are averaged before they are squared, so that noise, which zigzags, is not taken for it.
    """
    steps, close, apart = np.diff(poses, axis=0), gaps < Gap.VOLUME, gaps == Gap.VOLUME
    speed = ndimage.gaussian_filter1d(steps * close, _SPEED_SIGMA, axis=0)
    energy = np.where(close, speed, steps * apart) ** 2
    # Motion along one axis makes it likelier along the others, and just before and after.
    energy = (energy + energy.mean(axis=1, keepdims=True)) / 2
    usual = np.median(energy[apart[:, 0]]) if apart.any() else 0
    energy = _MOVING**2 * ndimage.gaussian_filter1d(energy, _SPEED_SIGMA, axis=0)
    energy += (gaps == Gap.NEW_GRADIENT) * _gradient_steps(measured, gaps[:, 0])
    step = (_RESTING_STEP * noise) ** 2 + energy + apart * (usual + noise**2)
    bend = (_RESTING_BEND * noise) ** 2 + (energy[1:] + energy[:-1]) / 2
    return (gaps != Gap.RUN) / step, (close[1:] & close[:-1]) / bend


def _gradient_steps(measured: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Per axis, the variance of steps that come with a new gradient, beyond that of other steps.

    Real eddy currents do more than their model, and that must not be read as a systematic error.
    """
    steps = np.diff(measured, axis=0)
    within, between = steps[gaps == Gap.SHOT], steps[gaps == Gap.NEW_GRADIENT]
    if not len(within) or not len(between):
        return np.zeros(6)
    excess = robust_sigmas(between) ** 2 - _GRADIENT_MARGIN * robust_sigmas(within) ** 2
    return np.maximum(excess, 0)


class _System:
    """The banded normal equations of the poses, for given weights."""

    def __init__(self, information: np.ndarray, steps: np.ndarray, bends: np.ndarray) -> None:
        self.information, self.steps, self.bends = information, steps, bends
        count = len(information)
        bands = np.zeros((13, count, 6))  # LAPACK's lower form: bands[d, i] is entry (i + d, i)
        for distance in range(6):
            bands[distance, :, : 6 - distance] = information[:, :6, :6].diagonal(-distance, 1, 2)
        bands[0] += 1e-6
        for precision, stencil in ((steps, (-1, 1)), (bends, (1, -2, 1))):
            for first, one in enumerate(stencil):
                for ahead, other in enumerate(stencil[first:]):
                    bands[6 * ahead, first : first + len(precision)] += one * other * precision
        self.factor = np.asfortranarray(linalg.cholesky_banded(bands.reshape(13, -1), lower=True))

    def solve_poses(self, values: np.ndarray) -> np.ndarray:
        """(unit, parameter) values to (unit, 6) poses; or columns of them."""
        rhs = self.information[:, :6] @ np.atleast_3d(values)
        poses = linalg.cho_solve_banded((self.factor, True), rhs.reshape(-1, rhs.shape[2]))
        return poses.reshape(-1, 6, *values.shape[2:])

    def _held_out(
        self,
        design: np.ndarray,
        values: np.ndarray,
        normal: np.ndarray,
        change: np.ndarray,
        gaps: np.ndarray,
    ) -> np.ndarray:
        """How much a group of effects lowers each volume's share of the cost, if fitted without it.

        `values` are without the other effects, and the (unit, parameter, effect) `design` is what
        those cannot make up for. The whole fit has the `normal` matrix and the solution `change`.
        """
        left = np.dstack([design, values])
        poses = self.solve_poses(left)
        left[:, :6] -= poses
        steps = np.diff(poses, axis=0) * np.sqrt(self.steps)[..., None]
        bends = np.diff(poses, 2, axis=0) * np.sqrt(self.bends)[..., None]
        ends, gains = [0, *np.flatnonzero(gaps != Gap.SHOT) + 1, len(left)], []
        for units in starmap(slice, pairwise(ends)):
            own = np.tensordot(left[units], self.information[units] @ left[units], ((0, 1), (0, 1)))
            rows = np.concatenate([steps[units], bends[units]]).reshape(-1, len(own))
            own += rows.T @ rows
            fit = np.linalg.solve(normal - own[:-1, :-1], normal @ change - own[:-1, -1])
            gains.append(fit @ (2 * own[:-1, -1] - own[:-1, :-1] @ fit))
        return np.array(gains)

    def _without_poses(self, patterns: np.ndarray, others: np.ndarray, threads: int) -> np.ndarray:
        """EᵀHE - ZᵀZ, for the design E of `patterns` and `others`, with Z = L⁻¹HE.

        L is the Cholesky factor of the poses' equations. Z is made a few units at a time.
        """
        count = 6 * patterns.shape[1]

        def solved() -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
            rows = np.empty((0, count + others.shape[2]))
            for units in chunks(len(others), _UNITS_AT_ONCE):
                information = self.information[units]
                weighted, before = information @ others[units], rows
                rows = np.empty((len(weighted), 6, before.shape[1]))
                on_poses = patterns[units, None, :, None] * information[:, :6, None, :6]
                rows[..., :count] = on_poses.reshape(len(weighted), 6, count)
                rows[..., count:] = weighted[:, :6]
                rows = rows.reshape(-1, before.shape[1])
                solve_lower(self.factor, rows, 6 * units.start, before)
                yield units, weighted, rows

        def share(part: tuple[slice, np.ndarray, np.ndarray]) -> np.ndarray:
            units, weighted, rows = part
            own, normal = patterns[units], -(rows.T @ rows)
            pairs = (own[:, :, None] * own[:, None]).reshape(len(own), -1)
            among = pairs.T @ self.information[units, :6, :6].reshape(-1, 36)
            among = among.reshape(count // 6, count // 6, 6, 6).swapaxes(1, 2)
            across = (own.T @ weighted[:, :6].reshape(len(own), -1)).reshape(count, -1)
            rest = np.tensordot(others[units], weighted, ((0, 1), (0, 1)))
            return normal + np.block([[among.reshape(count, count), across], [across.T, rest]])

        return reduce(np.add, thread_stream(share, solved(), threads))

    def solve_effects(
        self, values: np.ndarray, effects: Effects, gaps: np.ndarray, threads: int
    ) -> np.ndarray:
        """The effects, with the poses eliminated."""
        both = self._without_poses(effects.patterns, np.dstack([effects.others, values]), threads)
        normal, rhs = both[:-1, :-1], both[:-1, -1]
        rhs -= normal @ effects.means
        normal += np.diag(effects.sigmas**-2)
        covariance = np.linalg.inv(normal)
        change = covariance @ rhs
        kept = np.ones(len(change), bool)

        def held_out(group: slice, gain: np.ndarray) -> np.ndarray:
            left = values - effects.apply(effects.means + change - gain @ change[group])
            own = np.linalg.inv(covariance[group, group])
            return self._held_out(effects.apply(gain), left, own, change[group], gaps)

        for group, supported in reversed(effects.optional):
            # How all the effects follow those of the group, as when these are set to zero.
            gain = np.linalg.solve(covariance[group, group], covariance[group]).T
            if not supported(change[group], partial(held_out, group, gain)):
                change -= gain @ change[group]
                covariance -= gain @ covariance[group]
                kept[group] = False
        return effects.means + change * kept
