"""The reconstruction: matrix-free, weighted, warm-started conjugate gradients."""

from collections.abc import Sequence

import numpy as np

from shard_nipype.method import Method
from shard_nipype.model.conjugate_gradients import conjugate_gradients
from shard_nipype.model.coverage import ThinPlaces
from shard_nipype.model.directions import determined_orders
from shard_nipype.model.forward import NEGLIGIBLE, ForwardModel
from shard_nipype.model.gaps import fill_gaps
from shard_nipype.model.harmonics import shell_rows
from shard_nipype.model.priors import FixedFilters, LearntPrior, Regulariser, typical_noise
from shard_nipype.model.qspace import Coefficients, orders_of
from shard_nipype.model.slices import Series

_SLOW_STEPS = 3  # times the iterations, where angled stacks make the preconditioner rough
# Of the noise in the coefficients, σ² each: iterations stop once less than this is left to gain.
_CONVERGED = 0.012


def fitted_orders(
    series: Series, poses: np.ndarray, weights: np.ndarray, method: Method, lmax: int | None = None
) -> tuple[int, ...]:
    """Each shell's; under `lmax`, also so low that no volume mostly predicts itself."""
    if method.has("seen_orders"):
        return determined_orders(series.acquisition, poses, weights, lmax)
    return orders_of(series.acquisition.scan, lmax)


def reconstruct(
    series: Series,
    poses: np.ndarray,
    weights: np.ndarray,
    mask: np.ndarray,
    method: Method,
    *,
    orders: Sequence[int],
    iterations: int,
    start: Coefficients | None = None,
    threads: int = 1,
) -> Coefficients:
    """The coefficients that best explain the weighted slices at their poses.

    They minimise Σₛ wₛ ‖yₛ - B M(μₛ) Q(μₛ) x‖² + xᵀPx over the shots s, with the penalty P of
    `priors.py`.
    """
    if method.has("filled_gaps"):
        series, weights = fill_gaps(series, poses, weights, mask, start)
    if method.regulariser == "learnt" and start is None and (iterations or any(orders)):
        # From zero, the mean would leak into whatever the directions leave open.
        flat = (0,) * len(orders)
        start = reconstruct(
            series, poses, weights, mask, method, orders=flat, iterations=0, threads=threads
        )
    used = np.flatnonzero(weights > NEGLIGIBLE)
    model = ForwardModel(
        series.acquisition, orders, poses, method.model, shots=used, threads=threads
    )
    if start is None:
        solution = model.spectrum.zeros(shell_rows(orders)[-1].stop)
    else:
        solution = start.with_all_bands(series.acquisition.scan, orders).spectra(
            model.spectrum, orders
        )
    residual = model.gradient(solution, series, weights)

    regulariser: Regulariser
    negligible = 0.0
    if method.regulariser == "fixed":
        regulariser = FixedFilters(model, method.laplacian_weight, method.slice_filter_weight)
    else:
        regulariser = learnt = LearntPrior(
            model,
            weights,
            solution,
            residual,
            noise=typical_noise(series),
            occupancy=float(mask.mean()),
            method=method,
        )
        if learnt.slow:
            iterations *= _SLOW_STEPS
        else:
            negligible = _CONVERGED * learnt.noise**2 * solution.size

    def normal(spectra: np.ndarray) -> np.ndarray:
        product = regulariser.penalty(spectra)
        product -= model.gradient(spectra, series, weights, with_data=False)
        return product

    residual -= regulariser.penalty(solution)
    conjugate_gradients(
        normal,
        regulariser.precondition,
        solution,
        residual,
        iterations,
        negligible=negligible,
        threads=threads,
    )
    if method.regulariser == "fixed":
        return Coefficients(model.spectrum.to_images(solution), tuple(orders))
    # The learnt prior's preconditioner is near enough to the inverse for a step that costs no pass.
    step = regulariser.precondition(residual)
    solution += step
    found = Coefficients(model.spectrum.to_images(solution), tuple(orders))
    if method.has("thin_coverage"):
        thin = ThinPlaces(series.acquisition, poses, weights, mask, threads)
        thin.add_missing(found, lambda row: model.spectrum.to_images(step[row : row + 1])[0])
    return found
