"""What the scorer measures on signals, which are (volume, voxel)."""

from itertools import combinations_with_replacement

import numpy as np

from shard_nipype.simulation.protocols import gradient_table

_GAIN_DEGREE = 6  # the lowest that follows the simulated receive field to 0.1%
_TENSOR_BVALUE = 1200.0  # s/mm²: above it, the signal's logarithm is no longer straight
_KURTOSIS_BVALUES = (1500.0, 3000.0)  # the fit must reach the first, and stops at the second
_KURTOSIS_RANGE = (-3 / 7, 10.0)  # from water in spheres to far beyond any tissue, as in DIPY
_LEAST_SIGNAL = 1e-3  # of the mean: keeps logarithms finite
_SAME_SHELL = 0.95  # of a b-value
_AROUND = (2, 3.5)  # voxels from a lesion's centre
_CHUNK = 4096  # voxels that are fitted at once, which bounds the memory


def rmse(found: np.ndarray, true: np.ndarray) -> float:
    squares = [np.mean((a - b) ** 2, dtype=float) for a, b in zip(found, true, strict=True)]
    return float(np.sqrt(np.mean(squares)))


def without_smooth_gain(found: np.ndarray, true: np.ndarray, points: np.ndarray) -> np.ndarray:
    """found / g, for the polynomial g of `points` (voxel, 3) that minimises ‖found − g · true‖."""
    scaled = (points - points.mean(axis=0)) / points.std()
    basis = _monomials(np.column_stack([np.ones(len(points)), scaled]), _GAIN_DEGREE)
    power, overlap = (np.einsum("vn,vn->n", true, other, dtype=float) for other in (true, found))
    terms = np.linalg.pinv((basis.T * power) @ basis) @ (overlap @ basis)
    gain = (basis @ terms).astype(np.float32)
    return np.divide(found, gain, out=np.zeros_like(found), where=gain != 0)


def diffusion_measures(
    signal: np.ndarray, bvalues: np.ndarray, directions: np.ndarray
) -> dict[str, np.ndarray]:
    """Each voxel's "fa", "md" (µm²/ms) and "mk", or those of them that the gradients determine.

    FA and MD come from log S = log S₀ − b D(g). The mean kurtosis is that of K(g) over the sphere,
    from log S = log S₀ − b D(g) + b² D(g)² K(g) / 6, where D is quadratic in g and D²K quartic.
    """
    b = bvalues[:, None] / 1000
    tensor = np.hstack([np.ones_like(b), -b * _monomials(directions, 2)])
    kurtosis = np.hstack([tensor, b**2 / 6 * _monomials(directions, 4)])
    measures: dict[str, np.ndarray] = {}
    low = bvalues <= _TENSOR_BVALUE
    if (terms := _fit_logarithm(signal[low], tensor[low])) is not None:
        xx, xy, xz, yy, yz, zz = terms[:, 1:].T  # the mixed terms are twice the tensor's entries
        mean, square = (xx + yy + zz) / 3, xx**2 + yy**2 + zz**2 + (xy**2 + xz**2 + yz**2) / 2
        spread = np.maximum(square - 3 * mean**2, 0) / np.maximum(square, 1e-12)
        measures |= {"fa": np.sqrt(np.minimum(1.5 * spread, 1)), "md": mean}
    used = bvalues <= _KURTOSIS_BVALUES[1]
    if bvalues[used].max(initial=0) < _KURTOSIS_BVALUES[0]:
        return measures
    if (terms := _fit_logarithm(signal[used], kurtosis[used])) is not None:
        sphere = gradient_table(((0, 0), (1, 100)))[1]
        along = terms[:, 1:7] @ _monomials(sphere, 2).T
        apparent = terms[:, 7:] @ _monomials(sphere, 4).T / np.maximum(along**2, 1e-12)
        measures["mk"] = np.clip(apparent, *_KURTOSIS_RANGE).mean(axis=1)
    return measures


def crossings_kept(
    found: np.ndarray, true: np.ndarray, bvalues: np.ndarray, directions: np.ndarray
) -> float | None:
    """The slope of found on true, in what a tensor's shape leaves of the highest shell."""
    highest = bvalues > _SAME_SHELL * bvalues.max()
    design = _monomials(directions[highest], 2)
    if not true.size or len(design) <= 2 * design.shape[1]:
        return None
    leaves = np.eye(len(design)) - design @ np.linalg.pinv(design)
    got, wanted = leaves @ found[highest], leaves @ true[highest]
    return float(np.vdot(got, wanted) / np.vdot(wanted, wanted))


def lesion_contrast(values: np.ndarray, distances: np.ndarray, white: np.ndarray) -> float:
    """A measure in the white matter around lesions, less that within them.

    `distances` are in voxels, from each voxel to the nearest lesion's centre.
    """
    around = white & (distances > _AROUND[0]) & (distances < _AROUND[1])
    return float(values[around].mean() - values[distances < 1].mean())


def _fit_logarithm(signal: np.ndarray, design: np.ndarray) -> np.ndarray | None:
    """(voxel, term), weighted by the squared signal of an unweighted fit; None if undetermined."""
    count = design.shape[1]
    if not signal.size or np.linalg.matrix_rank(design, rtol=1e-5) < count:
        return None
    least = _LEAST_SIGNAL * (np.abs(signal).mean() or 1.0)
    smoother = design @ np.linalg.pinv(design)
    products = (design[:, :, None] * design[:, None, :]).reshape(len(design), -1)
    terms = []
    for first in range(0, signal.shape[1], _CHUNK):
        logarithm = np.log(np.maximum(signal[:, first : first + _CHUNK].T, least), dtype=float)
        weights = np.exp(2 * logarithm @ smoother)
        normal = (weights @ products).reshape(-1, count, count)
        terms.append(np.linalg.solve(normal, ((weights * logarithm) @ design)[..., None])[..., 0])
    return np.concatenate(terms)


def _monomials(points: np.ndarray, degree: int) -> np.ndarray:
    """(point, term): every product of `degree` coordinates."""
    choices = combinations_with_replacement(points.T, degree)
    return np.column_stack([np.prod(factors, axis=0) for factors in choices])
