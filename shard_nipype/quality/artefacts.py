"""Artefacts that no motion explains. They stay in the result, so each is named.

Stripes and vibration show in what the fit leaves over. Fat and ghosts are alike in all volumes, so
the fit takes them in: they show as signal that no brain would give.
"""

import numpy as np
from scipy import linalg, ndimage, special

from shard_nipype.constants import AIR, COPLANAR
from shard_nipype.finding import Finding
from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.geometry.resampling import Image, resample, whole_grid
from shard_nipype.model.directions import seen_directions
from shard_nipype.model.qspace import Coefficients
from shard_nipype.model.slices import Series
from shard_nipype.quality.leftovers import ENOUGH_DIRECTIONS, Leftovers, examined_shell
from shard_nipype.robust import robust_sigma

_CHANCE = 1e-3  # that noise passes for an effect, in one test

_STRIPED = 0.35  # of a slice's squared residual, in one plane wave
_MANY_SLICES = 0.05  # fewer are rejected without harm
_STEP = 0.1  # of the signal, from one slice to the next
_MOST_VOLUMES = 0.75  # severe motion makes such steps too, in about a third

_AXES = "left-right", "front-back", "head-foot"
_SMOOTHING = 1.0  # blocks: vibration darkens whole regions, while fibres cross in small ones
_LOSS = 0.8  # of the log signal, beyond a tensor's: crossing fibres give less
_CROSSINGS_GROW = 1000.0  # s/mm², from which that limit rises with b
_REGION = 0.002  # of the brain

_LEAST_BVALUE = 400.0  # s/mm²: below this, tissue hardly decays either
_IN_VIVO = 0.5e-3  # mm²/s: fixed tissue diffuses more slowly, and cannot be told from fat
_FAT = 0.3  # of the brain's diffusivity; an acute infarct has about a half
_BRIGHT = 0.75  # of the weighted brain's signal
_RINGING = 0.6  # voxels of smoothing: beside fluid, b=0 rings down to the weighted signal
_MUCH_FAT = 0.002  # of the mask and its rim

_GHOST = 0.06  # of the signal; scanners are serviced to about half of that
_GHOST_VOLUMES = 8
_LEAST_SLICES = 5


def check_artefacts(
    raw: Series,
    poses: np.ndarray,
    mask: np.ndarray,
    coefficients: Coefficients,
    leftovers: Leftovers,
    misaligned: tuple[int, ...],
) -> list[str]:
    acquisition = raw.acquisition
    # Beside a displaced b=0, the brain's edge would not seem to decay either.
    displaced = any(acquisition.scan.shell_of_volume[volume] == 0 for volume in misaligned)
    return [
        *_stripes(acquisition, leftovers),
        *_vibration(acquisition, poses, leftovers),
        *(() if displaced else _fat(acquisition, mask, coefficients)),
        *_ghosts(raw, poses, mask),
    ]


def _standard_errors(degrees_of_freedom: int) -> float:
    """That an effect must exceed, by Student's t."""
    return -float(special.stdtrit(degrees_of_freedom, _CHANCE))


def stripe_shares(leftovers: Leftovers) -> tuple[float, float]:
    """Of the slices that have stripes within them, and of the volumes that have them across."""
    waves = leftovers.waves[np.isfinite(leftovers.waves)]
    steps = [x[np.isfinite(x)] for x in np.abs(np.diff(leftovers.gains, axis=1))]
    stepped = [np.mean(x > _STEP) > 1 / 3 for x in steps if len(x) >= _LEAST_SLICES]
    return (waves > _STRIPED).sum() / max(len(waves), 1), sum(stepped) / max(len(stepped), 1)


def _stripes(acquisition: Acquisition, leftovers: Leftovers) -> list[str]:
    within, across = stripe_shares(leftovers)
    if within > _MANY_SLICES:
        seen = f"{within:.0%} of the slices have stripes, as spikes or radio interference cause"
    elif across > _MOST_VOLUMES:
        seen = (
            f"{across:.0%} of the volumes have stripes, from slices that differ in brightness from "
            "their neighbours, as faulty excitation or unceasing motion cause"
        )
    else:
        return []
    return [
        Finding(
            "stripes",
            "check",
            f"{acquisition.scan.run_names}: {seen}. Such slices are rejected, which costs "
            "directions, or else disturb the fit. Look at the acquired images, and tell the "
            "scanner's staff if other scans have them too.",
        )
    ]


def directional_loss(
    acquisition: Acquisition, poses: np.ndarray, leftovers: Leftovers
) -> np.ndarray:
    """(axis, z, y, x): c where it is certain, 0 where it is not, and NaN outside the brain, in

        ln S = s - b gᵀDg - c a⁴.

    g is the gradient as the head saw it, and a its part along one of the scanner's axes. A tensor
    takes up most of the loss, but not its sudden onset.
    """
    volumes, scan = leftovers.volumes, acquisition.scan
    logs, counts = (
        ndimage.gaussian_filter(x, _SMOOTHING, mode="constant", axes=(1, 2, 3))
        for x in (leftovers.logs, leftovers.counts)
    )
    brain = (leftovers.counts > 0).mean(axis=0) > 0.5
    losses = np.where(brain, np.zeros((3, 1, 1, 1)), np.nan)
    brain &= (counts > 0).all(axis=0)
    g, b = seen_directions(acquisition, poses)[volumes], scan.bvalues[volumes, None] / 1000
    products = (g[:, :, None] * g[:, None]).reshape(-1, 9)
    tensor = linalg.orth(np.column_stack([np.ones(len(g)), b * products]), COPLANAR)
    if min(len(volumes), scan.shells[examined_shell(acquisition)].directions) < ENOUGH_DIRECTIONS:
        return losses
    spare = len(volumes) - tensor.shape[1] - 1
    signal, onsets = logs[:, brain] / counts[:, brain], scan.directions[volumes] ** 4
    signal, onsets = (x - tensor @ (tensor.T @ x) for x in (signal, onsets))
    for loss, onset in zip(losses, onsets.T, strict=True):
        if (weight := onset @ onset) > 1e-6:
            found = -onset @ signal / weight
            error = (
                np.linalg.norm(signal + np.outer(onset, found), axis=0) / (spare * weight) ** 0.5
            )
            loss[brain] = found * (found > _standard_errors(spare) * error)
    return losses


def _vibration(acquisition: Acquisition, poses: np.ndarray, leftovers: Leftovers) -> list[str]:
    bvalue = acquisition.scan.shells[examined_shell(acquisition)].bvalue
    if not bvalue or not leftovers.counts.any():
        return []
    losses = directional_loss(acquisition, poses, leftovers)
    dark = losses > _LOSS * max(bvalue / _CROSSINGS_GROW, 1)
    axis = dark.sum(axis=(1, 2, 3)).argmax()
    if dark[axis].sum() <= _REGION * np.isfinite(losses[axis]).sum():
        return []
    x, y, z, _ = leftovers.block_affine @ [*np.argwhere(dark[axis]).mean(axis=0)[::-1], 1]
    return [
        Finding(
            "vibration",
            "check",
            f"{acquisition.scan.run_names}: around ({x:.0f}, {y:.0f}, {z:.0f}) mm, the brain loses "
            f"signal under strong {_AXES[axis]} gradients, more abruptly than diffusion explains. "
            "A table that vibrates does that. Anisotropy and diffusivity are too high there, and "
            f"fibres seem to run {_AXES[axis]}: leave that region out of measurements.",
        )
    ]


def fat_share(means: np.ndarray, bvalues: np.ndarray, mask: np.ndarray) -> float:
    """Of the mask and its rim: as bright as brain under diffusion weighting, but hardly decayed.

    `means` are those of a lower and a higher shell.
    """
    means = ndimage.gaussian_filter(means, _RINGING, axes=(1, 2, 3))
    low, high = means[:, ndimage.binary_dilation(mask)]
    # The noise floor does not decay either.
    floor = 0.0 if mask.all() else max(np.quantile(means[1][~mask], AIR), 0)
    bright = (high > max(_BRIGHT * np.median(means[1][mask]), 2 * floor)) & (low > 0)
    if not bright.any():
        return 0.0
    diffusivity = np.log(low[bright] / high[bright]) / (bvalues[1] - bvalues[0])
    typical = np.quantile(diffusivity, 0.8)  # even if most of the mask is fat
    return float((diffusivity < _FAT * typical).sum() / len(low)) if typical > _IN_VIVO else 0.0


def _fat(acquisition: Acquisition, mask: np.ndarray, coefficients: Coefficients) -> list[str]:
    shells = [0, examined_shell(acquisition)]
    bvalues = np.array([acquisition.scan.shells[shell].bvalue for shell in shells])
    if bvalues[1] - bvalues[0] < _LEAST_BVALUE:
        return []
    if (share := fat_share(coefficients.shell_means()[shells], bvalues, mask)) <= _MUCH_FAT:
        return []
    return [
        Finding(
            "fat",
            "check",
            f"{acquisition.scan.run_names}: {share:.1%} of the mask and its rim is bright signal "
            "that hardly decays with b, as from fat that was not suppressed. Fat is shifted along "
            "the phase encoding, and diffusivity is too low where it overlies the brain. Look at "
            "the weighted images and at the mask, and give a better one with --mask.",
        )
    ]


def ghost_level(image: np.ndarray, brain: np.ndarray, axis: int) -> float:
    """The brain's copy at half the field of view along `axis`, as a share of it; 0 if uncertain.

    Outside the brain, I² = γ² I²(shifted) + noise + other tissue. Only the copy has the brain's own
    edges, so each slice's γ² is the slope between the two images' differences of neighbours.
    """
    half, power = image.shape[axis] // 2, np.square(image, dtype=float)
    near = ndimage.maximum_filter(brain, (1, 5, 5))
    clear = np.roll(near, half, axis) & ~near & (image != 0)
    products, squares = np.zeros((2, len(image)))
    for along in (1, 2):
        steps = power - np.roll(power, 1, along)
        source = np.roll(steps, half, axis) * (clear & np.roll(clear, 1, along))
        products += (source * steps).sum(axis=(1, 2))
        squares += (source * source).sum(axis=(1, 2))
    telling = squares > 0.05 * squares.max()
    if telling.sum() < _LEAST_SLICES:
        return 0.0
    slopes = products[telling] / squares[telling]
    slope = np.median(slopes)
    error = 1.25 * robust_sigma(slopes - slope) / np.sqrt(len(slopes))
    return float(np.sqrt(slope)) if slope > _standard_errors(len(slopes) - 1) * error else 0.0


def ghost_levels(raw: Series, poses: np.ndarray, mask: np.ndarray) -> list[float]:
    """For each run, in a few of its least weighted volumes that share a phase encoding."""
    acquisition, levels = raw.acquisition, []
    shells, poses = np.array(acquisition.scan.shell_of_volume), acquisition.volume_poses(poses)
    for stack in acquisition.stacks:
        own = [volume for volume in stack.volumes if acquisition.usable_volumes[volume]]
        own = [volume for volume in own if shells[volume] == shells[own].min()]
        own = [volume for volume in own if stack.encoding(volume) == stack.encoding(own[0])]
        if not (own := own[:_GHOST_VOLUMES]):
            levels.append(0.0)
            continue
        grid, slices = whole_grid(stack.run), np.arange(stack.run.stack_shape[0])
        image = np.mean([raw.read(volume, slices, whole=True) for volume in own], axis=0)
        placed = (Image(mask, np.linalg.inv(poses[x]) @ acquisition.grid.affine) for x in own)
        brain = np.any([resample(each, grid) > 0.5 for each in placed], axis=0)
        encoding = stack.encoding(own[0])
        axes = [2 - encoding[0]] if encoding else [1, 2]
        levels.append(max(ghost_level(image, brain, axis) for axis in axes))
    return levels


def _ghosts(raw: Series, poses: np.ndarray, mask: np.ndarray) -> list[str]:
    return [
        Finding(
            "ghost",
            "check",
            f"{run.image.name} has a Nyquist ghost of about {level:.0%}: a copy of the head, half "
            "the field of view away along the phase encoding. Where it overlies the brain, the "
            "signal is off by up to that much. Tell the scanner's staff.",
        )
        for run, level in zip(
            raw.acquisition.scan.runs, ghost_levels(raw, poses, mask), strict=True
        )
        if level > _GHOST
    ]
