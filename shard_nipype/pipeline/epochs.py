"""The steps of an epoch, and the check that follows the last."""

from dataclasses import replace
from typing import Literal

import numpy as np

from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.geometry.resampling import Image
from shard_nipype.method import Epoch, Method
from shard_nipype.model import shard, solver
from shard_nipype.model.qspace import Coefficients
from shard_nipype.model.slices import Create, Series
from shard_nipype.motion import filtering, masks, registration
from shard_nipype.motion.field_pose import place_field
from shard_nipype.motion.filtering import Separated
from shard_nipype.motion.progress import History, Progress
from shard_nipype.motion.registration import Measurements
from shard_nipype.outliers.shots import weigh_outliers
from shard_nipype.outliers.weights import Weights
from shard_nipype.pipeline.step import Values
from shard_nipype.quality.alignment import find_misaligned, needs_check, without_misaligned
from shard_nipype.scan import EstimatedField
from shard_nipype.scanner.b0 import B0Field, refined_field
from shard_nipype.scanner.misfit import Misfit
from shard_nipype.scanner.term import Scanner, Scene
from shard_nipype.scanner.terms import fit_terms
from shard_nipype.scanner.unwarp import unwarp

__all__ = ["unwarp", "weigh_outliers"]  # steps as they are


def is_settled(acquisition: Acquisition, history: History, epoch: Epoch) -> bool:
    return not history.calls_for(epoch, acquisition)


def reconstruct(
    series: Series,
    poses: np.ndarray,
    weights: Weights,
    mask: np.ndarray,
    coefficients: Coefficients | None,
    method: Method,
    threads: int,
    *,
    iterations: int,
    lmax: int | None = None,
    for_registration: bool = False,
) -> Coefficients:
    orders = solver.fitted_orders(
        series, poses, weights.shots, method, lmax if for_registration else None
    )
    return solver.reconstruct(
        series.weighted(weights.patches),
        poses,
        weights.shots,
        mask,
        method,
        orders=orders if lmax is None or for_registration else [min(x, lmax) for x in orders],
        iterations=iterations,
        start=coefficients,
        threads=threads,
    )


def remask(
    acquisition: Acquisition,
    poses: np.ndarray,
    weights: Weights,
    mask: np.ndarray,
    coefficients: Coefficients,
    drawn_mask: Image | None,
) -> np.ndarray:
    means = coefficients.shell_means()
    return masks.remask(acquisition, poses, weights.shots, means, drawn=drawn_mask, earlier=mask)


def update_field(
    series: Series,
    poses: np.ndarray,
    weights: Weights,
    mask: np.ndarray,
    coefficients: Coefficients,
    field: B0Field | None,
    method: Method,
    threads: int,
    *,
    search: bool,
    refine: bool,
) -> B0Field | None:
    """The field at its pose in the reconstruction; with `refine`, an estimated one improved."""
    if field is None:
        return None
    acquisition, mean = series.acquisition, coefficients.shell_means()[0]
    field = place_field(acquisition, field, poses, mask, mean, coarse=search)
    if not (refine and isinstance(acquisition.scan.field, EstimatedField)):
        return field
    series, model = series.weighted(weights.patches), method.model
    return refined_field(
        series, field, poses, weights.shots, mask, coefficients, model, threads=threads
    )


def reduce_rank(
    acquisition: Acquisition, mask: np.ndarray, coefficients: Coefficients, ranks: tuple[int, ...]
) -> Coefficients:
    basis = shard.learn_basis(coefficients, mask, acquisition.volumes_per_shell)
    return shard.reduce_rank(coefficients, basis, ranks)


def register(
    series: Series,
    poses: np.ndarray,
    weights: Weights,
    mask: np.ndarray,
    coefficients: Coefficients,
    method: Method,
    create: Create,
    threads: int,
    *,
    level: Literal["volume", "shot"],
    fwhm: float,
    iterations: int,
    restart: bool,
) -> Measurements:
    epoch = Epoch(level=level, fwhm=fwhm, lm_iterations=iterations, restart=restart)
    series = series.weighted(weights.patches)
    return registration.register(
        series,
        poses,
        weights.shots,
        mask,
        coefficients,
        epoch,
        method,
        create=create,
        threads=threads,
    )


def filter_motion(
    acquisition: Acquisition,
    measurements: Measurements,
    weights: Weights,
    mask: np.ndarray,
    coefficients: Coefficients,
    scanner: Scanner,
    field: B0Field | None,
    history: History,
    epoch: Epoch,
    method: Method,
    threads: int,
) -> Values:
    poses, separated = filtering.filter_motion(
        acquisition,
        found=measurements,
        weights=weights.shots,
        mask=mask,
        target=coefficients,
        scanner=scanner,
        epoch=epoch,
        method=method,
        has_field=field is not None,
        threads=threads,
    )
    level = "shot" if measurements.by_shot.any() else "volume"
    progress = Progress.of(acquisition, level, measurements.before, poses, weights)
    return {"poses": poses, "separated": separated, "history": History((*history.epochs, progress))}


def fit_scanner(
    acquisition: Acquisition,
    measurements: Measurements,
    separated: Separated,
    poses: np.ndarray,
    weights: Weights,
    mask: np.ndarray,
    coefficients: Coefficients,
    scanner: Scanner,
    field: B0Field | None,
    epoch: Epoch,
    method: Method,
    threads: int,
) -> Values:
    """The scanner's terms and its field, for the filtered poses."""
    field = field and separated.moved(field)
    misfit = Misfit(
        scene=Scene(acquisition, poses, field),
        applied=scanner,
        applied_at=measurements.before,
        weights=weights.shots,
        mask=mask,
        moments=measurements.moments,
        scales=measurements.scales,
        isotropic=measurements.isotropic,
        shot_fields=separated.shot_fields,
        target=coefficients,
        threads=threads,
    )
    return {"scanner": fit_terms(misfit, epoch, method), "field": field}


def check_alignment(
    series: Series,
    poses: np.ndarray,
    weights: Weights,
    mask: np.ndarray,
    history: History,
    method: Method,
    threads: int,
) -> Values:
    """Judge each volume's final pose against the other volumes, and leave out those that fail.

    The weights are `settled` if none does.
    """
    failed: tuple[int, ...] = ()
    if needs_check(series.acquisition, history, method):
        failed = find_misaligned(series, poses, weights.shots, mask, threads)
    return {
        "weights": without_misaligned(series.acquisition, weights, failed, method),
        "history": replace(history, misaligned=failed),
        "settled": not failed,
    }
