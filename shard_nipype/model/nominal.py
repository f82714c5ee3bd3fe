"""The signal at the nominal gradients, from that at the gradients which each voxel was given.

Where the nominal gradient g is applied as G g, the fit F holds the tissue's signal S as
F(b, g) = S(b |Gg|², Gg / |Gg|). So with n = G⁻¹g,

    S(b, g) = F(r b, n / |n|),    r = |n|².

The harmonics give F in any direction. Along b, the attenuation A = ln(S₀/F) is continued as

    A(r b) = A(b) r / (1 + c (r − 1)),

which makes 1/ADC linear in b. Its slope c comes from the neighbouring shells in that direction. A
single shell has c = 0, which is exact for a tensor.
"""

from dataclasses import replace

import numpy as np

from shard_nipype.finding import Finding
from shard_nipype.geometry.acquisition import Acquisition, Grid
from shard_nipype.geometry.warp import on_voxels
from shard_nipype.kernels.directions import at_directions, monomials
from shard_nipype.model.harmonics import coefficient_count, sh_basis, shell_rows
from shard_nipype.model.qspace import Coefficients, QSpace
from shard_nipype.parallel import chunks, thread_map
from shard_nipype.scan import Scan

# How far b may deviate before the continuation errs by 1% of S₀ in white matter.
REACH_OF_ONE_SHELL, REACH_OF_SHELLS = 0.1, 0.2

_BEYOND = 0.05  # of the brain: more than this out of reach gets a warning
_FREE_WATER = 3.5e-3  # mm²/s: a faster decay is noise
_LEAST_ATTENUATION = 0.01
_MOST_CURVATURE = 0.8  # at 1, the signal would no longer fall with b
_SURPLUS = 2  # directions for each coefficient
_VOXELS = 1024  # at a time: their signals fit the cache


def can_be_nominal(scan: Scan) -> bool:
    """Without b=0 there is no attenuation to continue."""
    return scan.nonlinearity is not None and scan.shells[0].bvalue == 0 and len(scan.shells) > 1


def at_nominal_gradients(
    fit: Coefficients, acquisition: Acquisition, grid: Grid, threads: int = 1
) -> Coefficients:
    """`fit` lies on `grid`. In a linear scanner it is returned as it is."""
    warp, qspace = acquisition.stacks[0].warp, QSpace.of(acquisition.scan, fit.orders)
    if warp is None or not can_be_nominal(acquisition.scan):
        return fit
    inverses = on_voxels(lambda x: np.linalg.inv(warp.gradient_matrix(x)), grid.affine, grid.shape)
    inverses, images = inverses.reshape(3, 3, -1), np.array(fit.images, order="C")
    voxels, nodes = images.reshape(len(images), -1), np.array(qspace.nodes[1:], np.float32)
    directions = _spread_directions(_SURPLUS * coefficient_count(max(*fit.orders, 4)))
    orders, to_polynomials, to_harmonics = qspace.signal_orders[1:], [], []
    for node, order, own in zip(qspace.nodes[1:], orders, fit.orders[1:], strict=True):
        powers = np.prod(directions[:, None] ** monomials(order), axis=2)
        basis = qspace.basis(np.full(len(directions), node), directions)
        to_polynomials.append(np.float32(np.linalg.lstsq(powers, basis)[0]))
        to_harmonics.append(np.float32(np.linalg.pinv(sh_basis(directions, own))))

    def convert(part: slice) -> None:
        given = voxels[:, part].copy()
        asked = np.tensordot(np.float32(directions), inverses[..., part], (1, 1))
        ratios = np.einsum("dav,dav->dv", asked, asked)
        asked /= np.sqrt(ratios)[:, None]
        pairs = zip(to_polynomials, orders, strict=True)
        signals = np.array([at_directions(x @ given, order, asked) for x, order in pairs])
        decays = _attenuations(signals, given[0] / np.float32(np.sqrt(4 * np.pi)), nodes)
        curvatures = _curvatures(decays, nodes)
        signals *= np.exp(decays * (1 - ratios / (1 + curvatures * (ratios - 1))))
        for rows, matrix, signal in zip(
            shell_rows(fit.orders)[1:], to_harmonics, signals, strict=True
        ):
            voxels[rows, part] = matrix @ signal

    thread_map(convert, chunks(voxels.shape[1], _VOXELS), threads)
    return replace(fit, images=images)


def typical_slopes(means: np.ndarray, scan: Scan) -> np.ndarray:
    """Each shell's −∂ ln S / ∂ ln b, by least squares over the (shell, voxel) mean signals."""
    if not can_be_nominal(scan):
        return np.zeros(len(means))
    nodes = np.array([shell.bvalue for shell in scan.shells[1:]], np.float32)
    decays = _attenuations(means[1:, None], means[0], nodes)
    slopes, weights = (decays * (1 - _curvatures(decays, nodes)))[:, 0], means[1:] ** 2 + 1e-12
    return np.append(0, np.average(slopes, axis=1, weights=weights))


def bvalue_deviations(acquisition: Acquisition, mask: np.ndarray) -> np.ndarray:
    """At a sample of the brain's voxels: |b′/b − 1| in the direction where that is greatest."""
    warp, points = acquisition.stacks[0].warp, acquisition.grid.points(mask)
    assert warp is not None
    matrices = warp.gradient_matrix(points[:: 1 + len(points) // 5000])
    return np.abs(np.linalg.svd(matrices, compute_uv=False) ** 2 - 1).max(axis=1)


def deviation_warnings(scan: Scan, deviations: np.ndarray) -> list[str]:
    if not can_be_nominal(scan):
        text = (
            f"{scan.run_names}: without both b=0 and weighted volumes, the signal cannot be given "
            "at the nominal gradients. It keeps each voxel's own, so pass the graddev image to "
            "the tool that fits it."
        )
        return [Finding("gradients-not-nominal", "check", text)]
    reach = REACH_OF_SHELLS if len(scan.shells) > 2 else REACH_OF_ONE_SHELL
    if (share := np.mean(deviations > reach)) <= _BEYOND:
        return []
    text = (
        f"{scan.run_names}: non-linear gradients change b by over {reach:.0%} in {share:.0%} of "
        f"the brain, and by up to {deviations.max():.0%}. There, the model at the nominal b-values "
        "is an extrapolation. For a fit at each voxel's own, use --output-series measured with "
        "its graddev image."
    )
    return [Finding("bvalues-extrapolated", "note", text)]


def _attenuations(signals: np.ndarray, b0: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """A, for (shell, direction, voxel) signals."""
    tiny = np.float32(1e-9)
    logs = np.log(np.maximum(b0, tiny) / np.maximum(signals, tiny))
    return np.clip(logs, 0, np.float32(_FREE_WATER) * nodes[:, None, None])


def _curvatures(decays: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """c = ∂ ln(1/ADC) / ∂ ln b, from those attenuations."""
    if len(nodes) < 2:
        return np.zeros_like(decays)
    bvalues = nodes[:, None, None]
    inverse = bvalues / np.maximum(decays, np.float32(_LEAST_ATTENUATION))
    slopes = np.gradient(inverse, nodes, axis=0) * bvalues / inverse
    return np.clip(slopes, 0, _MOST_CURVATURE, dtype=np.float32)


def _spread_directions(count: int) -> np.ndarray:
    """A Fibonacci lattice on the half sphere."""
    z, angle = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - np.sqrt(5))
    return np.column_stack(
        [np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z]
    )
