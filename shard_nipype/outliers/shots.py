"""Which shots, and which patches of them, to leave out of the reconstruction."""

from dataclasses import dataclass

import numpy as np

from shard_nipype.constants import LEAST_FOR_PATCHES
from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.method import Method
from shard_nipype.model.gaps import LEAST_PEERS, volumes_without_peers
from shard_nipype.model.qspace import Coefficients
from shard_nipype.model.slices import FULL_WEIGHT, Series, halved
from shard_nipype.outliers.mixture import STANDS_OUT, Mixture, fit_mixture, weight_below
from shard_nipype.outliers.patches import LEAST_LOSS, patch_weights, usual_residual
from shard_nipype.outliers.residuals import Residuals, leave_out_factors, measure_residuals
from shard_nipype.outliers.small_shells import dips, weights_from_dips
from shard_nipype.outliers.weights import Weights
from shard_nipype.parallel import thread_map
from shard_nipype.robust import robust_sigma

_LEAST_SHOT_AREA = 0.03  # of the fullest shot's: a shot with less is kept
_WIDESPREAD = 0.3  # of a shot's brain: where more is dark, the artefact is not local
_DROPOUT = 0.12  # the least share of its signal that a shot must lack to be a dropout
# The quantiles of the residuals and of the losses that stand for clean shots, even among many
# outliers.
_TYPICAL, _TYPICAL_LOSS = 0.3, 0.35
_FULL = 0.75  # the quantile of the shots' brain areas, from which a shot counts in full
_PRIOR_SHOTS = 2  # shots of no effect, added at each position so that a few do not set its level
# The least spread of the inliers' log residuals: as clean shots differ by their anatomy, and bare.
_WIDE_SIGMA, _LEAST_SIGMA = 0.15, 0.03


@dataclass(frozen=True)
class _Sums:
    """Per shot, over its brain."""

    cover: np.ndarray
    kept: np.ndarray  # the cover that local weights leave
    energy: np.ndarray  # within that
    residual: np.ndarray
    signal: np.ndarray


def weigh_outliers(
    series: Series,
    poses: np.ndarray,
    weights: Weights,
    mask: np.ndarray,
    coefficients: Coefficients,
    method: Method,
    *,
    local: bool = False,
    threads: int = 1,
) -> Weights:
    """New weights of the shots, and with `local` of their parts too.

    `weights` are those of the reconstruction; `series` does not hold their patches.
    """
    acquisition = series.acquisition
    leave_out = leave_out_factors(series, weights.shots, coefficients.orders)
    leave_out *= method.has("left_out_residuals")
    layer = None
    if local:
        shapes = [(len(stack.volumes), *halved(stack.window.shape)) for stack in acquisition.stacks]
        layer = [np.full(shape, FULL_WEIGHT, np.uint8) for shape in shapes]
    totals = np.zeros((5, len(poses)))
    for maps in measure_residuals(
        series,
        poses,
        weights,
        mask,
        coefficients,
        method.model,
        leave_out=leave_out,
        fine=local,
        threads=threads,
    ):
        _weigh_and_sum(acquisition, weights.shots, maps, layer, totals, threads)
    sums = _Sums(*totals)

    seen = sums.cover > _LEAST_SHOT_AREA * sums.cover.max()
    rmse = np.where(seen, np.sqrt(sums.energy / np.maximum(sums.kept, 1e-6)) + 1e-6, np.nan)
    inliers = np.ones(len(rmse))
    mixtures: list[Mixture | None] = [None] * len(leave_out)
    for shell, volumes in enumerate(acquisition.peers_per_shell):
        shots = np.flatnonzero(seen & (acquisition.shell_of_shot == shell))
        if volumes < LEAST_PEERS or not len(shots):
            continue
        if method.has("slice_position"):
            rmse[shots] /= _position_effect(rmse[shots], acquisition.position_of_shot[shots])
        if method.has("brain_area"):
            typical = np.median(rmse[shots])
            rmse[shots] = typical * (rmse[shots] / typical) ** _certainty(sums, shots)
        mixtures[shell] = mixture = fit_mixture(
            np.log(rmse[shots]),
            least_sigma=_WIDE_SIGMA if method.has("wide_inliers") else _LEAST_SIGMA,
        )
        inliers[shots] = mixture.inlier_probability(np.log(rmse[shots]))
        if method.has("lost_signal"):
            inliers[shots] *= _not_darkened(sums, shots)
    for volume in volumes_without_peers(acquisition) if method.has("small_shells") else ():
        shots = acquisition.shots_of(volume)
        dip = dips(series, poses, mask, coefficients, volume)
        inliers[shots] = weights_from_dips(dip, _loss_against_other(acquisition, sums, shots, seen))

    # A shot that is missing is no inlier, unless its slices are empty in every volume.
    measured, positions = _measured(series, np.flatnonzero(~seen)), acquisition.position_of_shot
    inliers[~measured & np.isin(positions, positions[measured])] = 0
    fixed = acquisition.scan.supplied.weights
    lost = np.clip(1 - (sums.kept + 1e-6) / (sums.cover + 1e-6), 0, 1)
    return Weights(
        shots=inliers if fixed is None else np.array(fixed),
        residuals=rmse,
        lost=lost if local else np.full(len(lost), np.nan),
        mixtures=tuple(mixtures),
        patches=layer,
    )


def _measured(series: Series, shots: np.ndarray) -> np.ndarray:
    """False for those of the `shots` of which no pixel has any weight."""
    acquisition = series.acquisition
    measured = np.ones(len(acquisition.volume_of_shot), bool)
    for shot in shots:
        slices = np.array(acquisition.slices_of_shot[shot])
        measured[shot] = series.pixel_weights(acquisition.volume_of_shot[shot], slices).any()
    return measured


def _position_effect(rmse: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """How much worse than the rest each shot's slices usually fit: edges and CSF always do."""

    def typical(values: np.ndarray) -> float:
        return float(np.quantile(values, _TYPICAL))

    overall, effect = typical(rmse), np.ones(len(rmse))
    for position in np.unique(positions):
        here = positions == position
        effect[here] = (typical(rmse[here]) / overall) ** (here.sum() / (here.sum() + _PRIOR_SHOTS))
    return effect


def _certainty(sums: _Sums, shots: np.ndarray) -> np.ndarray:
    """1 for a usual shot, and less for one with less brain: a mean of n pixels errs by 1/√n."""
    return np.sqrt(np.minimum(sums.cover[shots] / np.quantile(sums.cover[shots], _FULL), 1))


def _loss(sums: _Sums, shots: np.ndarray) -> np.ndarray:
    """The share of their predicted signal that shots lack, beyond what a clean one of them does."""
    loss = -sums.residual[shots] / np.maximum(sums.signal[shots], 1e-6)
    return loss - np.quantile(loss, _TYPICAL_LOSS)


def _not_darkened(sums: _Sums, shots: np.ndarray) -> np.ndarray:
    """Near 0 for shots that lack signal throughout, which noise can hide from the RMSE."""
    loss, certainty = _loss(sums, shots), _certainty(sums, shots)
    # Dropouts only darken, so the brighter side shows the spread of clean shots.
    spread = robust_sigma((loss * certainty)[loss <= 0])
    return weight_below(loss / np.maximum(STANDS_OUT * spread / certainty, _DROPOUT))


def _loss_against_other(
    acquisition: Acquisition, sums: _Sums, shots: np.ndarray, seen: np.ndarray
) -> np.ndarray:
    """The share of signal that a volume's shots lack against the shell's other volume, if any."""
    loss, judged = np.zeros(len(shots)), shots[seen[shots]]
    if acquisition.peers_per_shell[acquisition.shell_of_shot[shots[0]]] == 2 and len(judged):
        loss[seen[shots]] = _loss(sums, judged) * _certainty(sums, judged)
    return loss


def _weigh_and_sum(
    acquisition: Acquisition,
    shot_weights: np.ndarray,
    maps: Residuals,
    layer: list[np.ndarray] | None,
    totals: np.ndarray,
    threads: int,
) -> None:
    """Write the maps' local weights into any `layer`, and their shots' `_Sums` into `totals`."""
    first, usual = acquisition.stacks[maps.run].volumes.start, None
    _, owners = acquisition.expand(acquisition.shots_of(first))
    if layer is not None and len(maps.volumes) >= LEAST_FOR_PATCHES:
        quality = np.bincount(acquisition.volume_of_shot, shot_weights)
        usual = usual_residual(maps, quality[maps.volumes], threads)

    def finish(index: int) -> None:
        volume, cover = maps.volumes[index], maps.cover[index]
        parts = cover, maps.energy[index], maps.patch[index], maps.signal[index]
        kept = np.ones_like(cover)
        if layer is not None and usual is not None:
            layer[maps.run][volume - first] = weights = _local_weights(maps, index, usual, owners)
            kept = weights / np.float32(FULL_WEIGHT)
        per_slice = [cover.sum(axis=(1, 2)), *(np.einsum("sij,sij->s", kept, x) for x in parts)]
        totals[:, acquisition.shots_of(volume)] = [np.bincount(owners, x) for x in per_slice]

    thread_map(finish, range(len(maps.volumes)), 1 if usual is None else threads)


def _local_weights(
    maps: Residuals, index: int, usual: np.ndarray, owners: np.ndarray
) -> np.ndarray:
    """A volume's patch weights, but none in a shot that is dark in too many places."""
    patch, signal, cover = maps.patch[index], maps.signal[index], maps.cover[index]
    weights = patch_weights(patch, signal, usual)
    if weights.min() < FULL_WEIGHT / 2:
        dark = cover * ((patch < -LEAST_LOSS * signal) & (weights < FULL_WEIGHT / 2))
        dark, brain = (np.bincount(owners, x.sum(axis=(1, 2))) for x in (dark, cover))
        weights[(dark > _WIDESPREAD * brain)[owners]] = FULL_WEIGHT
    return weights
