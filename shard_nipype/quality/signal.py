"""Figures of the signal that other tools give too: SNR, contrast to noise, and neighbours."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.geometry.output_grid import OutputGrid
from shard_nipype.geometry.poses import mean_pose
from shard_nipype.geometry.resampling import Image, resample, whole_grid
from shard_nipype.geometry.smooth_image import transformed
from shard_nipype.geometry.straighten import straightened
from shard_nipype.mapped import release
from shard_nipype.method import Method, Model
from shard_nipype.model.forward import ForwardModel, Group
from shard_nipype.model.gaps import LEAST_PEERS
from shard_nipype.model.harmonics import band_rows
from shard_nipype.model.qspace import Coefficients
from shard_nipype.model.slices import FULL_WEIGHT, Series
from shard_nipype.noise import Noise
from shard_nipype.outliers.weights import Weights
from shard_nipype.parallel import chunks, thread_map, thread_stream
from shard_nipype.scan import Scan
from shard_nipype.scanner.term import Scanner

MOST_POINTS = 60_000  # voxels that a figure of the whole brain is taken over
_SAMPLES_AT_ONCE = 2_000_000  # of those voxels in all volumes, which bounds the memory


def measure_signal(
    series: Series,
    poses: np.ndarray,
    weights: Weights,
    mask: np.ndarray,
    coefficients: Coefficients,
    restored: Coefficients,
    scanner: Scanner,
    noise: list[Noise],
    loaded: list[np.ndarray],
    grid: OutputGrid | None,
    measured: np.ndarray | None,
    method: Method,
    threads: int = 1,
) -> dict[str, Any]:
    """The figures by their columns' names, as `signal`, and the maps of contrast to noise.

    The corrected series is the `measured` one on its `grid`, or else the `restored` model.
    """
    acquisition, scan = replace(series.acquisition, noise=tuple(noise)), series.acquisition.scan
    series, factors = replace(series, acquisition=acquisition), coefficients.basis(scan)
    sigma, fitted = noise_level(series), series.weighted(weights.patches)
    maps = contrast_to_noise(
        fitted, poses, weights.shots, coefficients, factors, method.model, threads
    )
    snr = restored.shell_means()[:, mask].mean(axis=1) / sigma
    cnr = [each[each != 0].mean() if each.any() else np.nan for each in maps[:, mask]]
    figures = {
        f"{name}_{label}": float(value)
        for name, ratios in (("snr", snr), ("cnr", cnr))
        for label, value in zip(shell_labels(scan), ratios, strict=True)
    }
    affine, output = acquisition.grid.affine, grid or OutputGrid.of(acquisition)

    def before(points: np.ndarray) -> np.ndarray:
        runs = zip(loaded, scan.runs, strict=True)
        return np.concatenate([at_points(x, run.stack_affine, points) for x, run in runs])

    def after(points: np.ndarray) -> np.ndarray:
        if measured is None:
            return factors @ at_points(restored.images, affine, points)
        return at_points(output.to_stack_order(measured.T), output.whole.affine, points)

    points = sample_points(acquisition)
    (brain,) = at_points(mask[None], affine, points)
    neighbours, at_once = Neighbours.of(scan), _SAMPLES_AT_ONCE // len(factors)
    for stage, read in (("raw", before), ("preproc", after)):
        inside, outside = (
            neighbours.moments(
                thread_stream(read, (own[:, x] for x in chunks(own.shape[1], at_once)), threads)
            )
            for own in (points[:, brain], points[:, ~brain])
        )
        figures[f"{stage}_neighbor_corr"] = neighbours.correlation(inside + outside)
        figures[f"{stage}_masked_neighbor_corr"] = neighbours.correlation(inside)
    figures |= {"noise_sigma": sigma * scanner.unit} if sigma > 0 else {}
    return {"signal": figures, "cnr": maps}


def shell_labels(scan: Scan) -> list[str]:
    """Such as `b1000`: rounded, so that a cohort's scans share their columns despite jitter."""
    bvalues = [shell.bvalue for shell in scan.shells]
    step = 50 if len({round(b / 50) for b in bvalues}) == len(bvalues) else 1
    return [f"b{round(b / step) * step}" for b in bvalues]


def noise_level(series: Series) -> float:
    """The thermal noise in the head over all the runs, as they are fitted; NaN if unknown."""
    stacks = series.acquisition.stacks
    levels = np.array([series.noise(run).level for run in range(len(stacks))])
    counts = [len(stack.volumes) * bool(x) for stack, x in zip(stacks, levels, strict=True)]
    return float(np.sqrt(np.average(levels**2, weights=counts))) if any(counts) else np.nan


def contrast_to_noise(
    series: Series,
    poses: np.ndarray,
    weights: np.ndarray,
    coefficients: Coefficients,
    factors: np.ndarray,
    model: Model,
    threads: int = 1,
) -> np.ndarray:
    """(shell, z, y, x), as FSL's eddy has it; zero where it cannot be measured.

    That is the standard deviation of the fit over a shell's directions, or at b=0 its mean, over
    that of the residuals. `factors` (volume, coefficient) give the fit at the acquired gradients.
    """
    scan = series.acquisition.scan
    residuals = _residual_maps(series, poses, weights, coefficients, model, threads)
    angular = factors.copy()
    angular[:, band_rows(coefficients.orders)[0]] = 0
    maps = np.zeros_like(residuals)

    def of_shell(index: int) -> None:
        own = angular[np.equal(scan.shell_of_volume, index)]
        if len(own) < LEAST_PEERS:
            return
        if not scan.shells[index].bvalue:
            contrast = coefficients.shell_means()[index]
        else:
            used = np.flatnonzero(own.any(axis=0))
            rows = slice(used.min(initial=len(own.T)), used.max(initial=0) + 1)
            spread = np.linalg.qr((own - own.mean(axis=0))[:, rows], "r")
            deviations = np.tensordot(spread, coefficients.images[rows], 1)
            contrast = np.sqrt(np.einsum("c...,c...->...", deviations, deviations) / len(own))
        noise = residuals[index] * np.sqrt(len(own) / (len(own) - 1))
        np.divide(contrast, noise, out=maps[index], where=noise > 0)

    thread_map(of_shell, range(len(maps))[::-1], threads)
    return maps


def _residual_maps(
    series: Series,
    poses: np.ndarray,
    weights: np.ndarray,
    coefficients: Coefficients,
    settings: Model,
    threads: int,
) -> np.ndarray:
    """Each shell's weighted root-mean-square residual. A run's lie at its mean pose."""
    acquisition = series.acquisition
    sums = np.zeros((len(acquisition.scan.shells), 2, *acquisition.grid.shape), np.float32)

    def squares(group: Group, contrast: np.ndarray) -> np.ndarray:
        pixels = series.pixel_weights(group.volume, group.slices)
        out = np.empty((2, *pixels.shape), np.float32)
        np.subtract(
            series.read(group.volume, group.slices), model.predict(group, contrast, pixels), out[0]
        )
        of_slices = np.float32(weights[group.shots][group.owners, None, None] / FULL_WEIGHT)
        np.multiply(pixels, of_slices, out=out[1])
        out[0] *= out[0]
        out[0] *= out[1]
        return out

    for run, shell in np.unique([acquisition.run_of_shot, acquisition.shell_of_shot], axis=1).T:
        own = (acquisition.run_of_shot == run) & (acquisition.shell_of_shot == shell)
        window = acquisition.stacks[run].window
        total = np.zeros((2, *window.shape), np.float32)
        orders, shots = coefficients.orders, np.flatnonzero(own)
        model = ForwardModel(acquisition, orders, poses, settings, shots=shots, threads=threads)
        for group, found in model.stream(coefficients.images, squares):
            if len(group.slices) == len(total[0]):
                total += found
            else:
                total[:, group.slices] += found
        affine = mean_pose(poses, weights * own) @ window.affine
        source = acquisition.scan.runs[run].nonlinearity
        flat = (straightened(Image(x, window.affine), source, signal=False).values for x in total)
        sums[shell] += [resample(Image(each, affine), acquisition.grid) for each in flat]
    return np.sqrt(np.maximum(sums[:, 0], 0) / np.maximum(sums[:, 1], 1)) * (sums[:, 1] >= 1)


def sample_points(acquisition: Acquisition) -> np.ndarray:
    """(3, n) world positions of voxels that are spread over the first run's field of view."""
    whole = whole_grid(acquisition.scan.runs[0])
    count = int(np.prod(whole.shape))
    chosen = np.zeros(count, bool)
    chosen[np.random.default_rng(0).permutation(count)[:MOST_POINTS]] = True
    return whole.points(chosen.reshape(whole.shape)).T


def at_points(images: np.ndarray, affine: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(image, n): the nearest voxels of (image, z, y, x), and zero beyond them."""
    voxels = np.rint(transformed(np.linalg.inv(affine), points)[::-1]).astype(int)
    clipped = np.clip(voxels, 0, np.array(images.shape[1:])[:, None] - 1)
    found = np.empty((len(images), clipped.shape[1]), images.dtype)
    for image, values in zip(images, found, strict=True):
        values[:] = image[tuple(clipped)]
        release(image)
    found *= (voxels == clipped).all(axis=0)
    return found


@dataclass(frozen=True)
class Neighbours:
    """The mean correlation of each weighted volume with the nearest other one in q-space.

    It is that of Yeh et al. (NeuroImage 2019), from sums over a few voxels at a time.
    """

    volumes: np.ndarray
    nearest: np.ndarray  # among those

    @classmethod
    def of(cls, scan: Scan) -> "Neighbours":
        volumes = np.flatnonzero(scan.bvalues > 0)
        q = (np.sqrt(scan.bvalues)[:, None] * scan.directions)[volumes]
        lengths, nearest = np.square(q).sum(axis=1), np.empty(len(q), int)
        for part in chunks(len(q), _SAMPLES_AT_ONCE // max(len(q), 1)):
            distances = lengths[part, None] + lengths - 2 * np.abs(q[part] @ q.T)
            np.fill_diagonal(distances[:, part], np.inf)
            nearest[part] = distances.argmin(axis=1)
        return cls(volumes, nearest)

    def moments(self, parts: Iterable[np.ndarray]) -> np.ndarray:
        """Σ1, Σx, Σx² and Σxy for each volume x and its neighbour y. Parts are (volume, voxel)."""
        sums = np.zeros((4, len(self.volumes)))
        for part in parts:
            x = part[self.volumes].astype(float)
            sums[0] += x.shape[1]
            sums[1:] += x.sum(axis=1), np.vecdot(x, x), np.vecdot(x, x[self.nearest])
        return sums

    def correlation(self, moments: np.ndarray) -> float:
        count, total, squares, products = moments
        if len(count) < 2 or not count.all():
            return np.nan
        norms = np.sqrt(np.maximum(squares - total**2 / count, 0))
        scales = norms * norms[self.nearest]
        covariances = products - total * total[self.nearest] / count
        return float(np.mean(covariances / np.where(scales > 0, scales, np.inf)))
