"""Finds volumes whose signal does not fit their b-value.

Three causes can be told apart. Signal dropout darkens some slices, and leaves the noise as it is. A
wrong b-value changes all slices, and also leaves the noise as it is. A different intensity scale
changes the noise as much as the signal.
"""

from collections.abc import Sequence

import numpy as np

from shard_nipype.finding import Finding
from shard_nipype.parallel import thread_map
from shard_nipype.screening.series import NOT_USED, ScreenedRun, bvalue_groups

B0_BRIGHTER = 1.3  # a true b=0 is at least this much brighter than weighted volumes
_NOISE_CORRELATION = 0.2  # between neighbouring voxels of a thumbnail; a head gives over 0.7
_HEAD_CORRELATION = 0.5  # above this, a thumbnail shows a head
_LEAST_VOXELS = 5000  # in fewer, a volume's noise floor is too uncertain to tell its scale
_CLEAR_SCALE = 0.15  # a log ratio; the noise floors within a shell agree to about 0.05
_SLIGHT_SCALE = 0.04  # the same, for a run in which nearly every volume has its own scale
_BACKGROUND = 0.2  # of the head's brightness; a higher floor is tissue
_MASKED = 0.2  # a volume with this much larger a share of zeros than the weighted ones was masked
_HIGHER_FLOOR = 1.6  # times the background at b=0, which ghosting normally makes the brightest
_WEIGHTED = 300  # s/mm²: from here on even fixed tissue loses some signal
_UNATTENUATED = 0.95  # of the b=0 signal: a weighted volume must be darker than this
_MOST_MISFITS = 1 / 3  # of a run; with more, its typical volumes cannot be trusted either


def tolerance(bvalues: np.ndarray) -> np.ndarray:
    """By how much direction and pose may change a head's brightness, as a logarithm.

    Its mean diffusivity differs by up to 0.2 µm²/ms between directions.
    """
    return np.clip(0.2e-3 * bvalues, np.log(B0_BRIGHTER), 0.6)


def find_empty(
    screened: ScreenedRun, outcome: str = NOT_USED, others: Sequence[ScreenedRun] = ()
) -> None:
    """Volumes of zeros, of one value, or of noise. `others` are the scan's other runs."""
    images = screened.thumbnails.images
    correlations = np.array([_neighbour_correlation(image) for image in images])
    empty = np.ptp(images, axis=(1, 2, 3)) <= 1e-5 * np.abs(screened.thumbnails.levels)
    for group in bvalue_groups(screened.bvalues):
        # At a high b-value the signal may be lost in the noise. At a low one, the head must be
        # visible if it is in any other volume.
        low = screened.bvalues[group[0]] <= _WEIGHTED
        peers = correlations if low else correlations[group]
        if np.quantile(peers, 0.75) > _HEAD_CORRELATION or (low and any(map(_shows_head, others))):
            empty[group] |= correlations[group] < _NOISE_CORRELATION
    if empty.any():
        screened.leave_out(volumes := np.flatnonzero(empty).tolist(), outcome)
        screened.warn(
            volumes,
            Finding(
                "empty-volumes",
                "check",
                f"no signal, only noise or zeros. {outcome} Check the export from the scanner.",
            ),
        )


def _shows_head(screened: ScreenedRun) -> bool:
    return any(_neighbour_correlation(x) > _HEAD_CORRELATION for x in screened.thumbnails.images)


def _neighbour_correlation(image: np.ndarray) -> float:
    """Between neighbours across rows and across slices, whichever is higher. Zeros are left out."""
    inside = image != 0
    centred = (
        np.where(inside, image - image[inside].mean(dtype=float), 0) if inside.any() else image
    )
    products = np.vdot(centred[:, 1:], centred[:, :-1]), np.vdot(centred[1:], centred[:-1])
    return float(max(products) / (np.vdot(centred, centred) or 1))


def find_copies(screened: ScreenedRun) -> None:
    """Volumes that repeat an earlier one to the last digit, under another label."""
    labels = list(zip(screened.run.bvalues, screened.run.directions, strict=True))
    first_with_level: dict[float, int] = {}
    copies = []
    for index in np.flatnonzero(screened.usable).tolist():
        first = first_with_level.setdefault(screened.thumbnails.levels[index], index)
        if labels[first] != labels[index] and np.array_equal(*screened.series[[first, index]]):
            copies.append(index)
    if copies:
        screened.leave_out(copies)
        screened.warn(
            copies,
            Finding(
                "copied-volumes",
                "check",
                "exact copies of earlier volumes, though their b-values or directions differ. "
                f"{NOT_USED} Convert the series again.",
            ),
        )


def undo_scales(screened: ScreenedRun) -> bool:
    """Rescales volumes whose noise is off by the same factor as their signal. True if any was."""
    thumbnails, bvalues = screened.thumbnails, screened.bvalues
    usable = screened.usable & (thumbnails.floors > 0) & (thumbnails.levels > 0)
    even = usable & thumbnails.even_noise
    groups = [group[usable[group]] for group in bvalue_groups(bvalues) if even[group].any()]
    if screened.series[0].size < _LEAST_VOXELS:
        return False
    if not groups or not _floor_is_noise(screened, groups):
        return False
    noise, signal = np.zeros((2, len(bvalues)))
    floors, levels = (
        np.log(np.where(usable, each, 1)) for each in (thumbnails.floors, thumbnails.levels)
    )
    common = np.quantile(floors[even], 0.5, method="lower")
    largest = floors[max(groups, key=len)]
    scattered = np.mean(np.abs(largest[:, None] - largest) < _SLIGHT_SCALE, axis=0).max() < 0.4
    main = max(groups, key=len)
    for group in sorted(groups, key=lambda group: group is not main):
        # Ghosting gives each shell its own background level, which can be found only if many
        # volumes share a scale. Of two equally frequent levels, the one nearer to the run's is
        # taken.
        own = np.quantile(floors[group[even[group]]], [0.25, 0.5, 0.75], method="nearest")
        floor = own[np.argmin(np.abs(own - common))]
        if scattered:
            floor = np.clip(common, floors[group].min(), floors[group].max())
        elif group is not main and np.any(steps := _scales_around(group, main, noise)):
            floor = np.nanmedian(floors[group] - steps)  # so that all shells choose the same scale
        noise[group] = floors[group] - floor
        signal[group] = levels[group] - np.median((levels - noise)[group])
    agree = np.abs(signal - noise) < np.minimum(np.abs(signal), np.where(bvalues, 0.2, 0.1))
    if not np.any(
        agree & even & (thumbnails.intact | (noise > 0)) & (np.abs(noise) > _CLEAR_SCALE)
    ):
        return False
    # Dropout lowers the signal further. At b=0, the signal gives the factor more precisely than the
    # noise does.
    least = _SLIGHT_SCALE if scattered else _CLEAR_SCALE
    scaled = usable & (np.abs(noise) > least) & (signal - noise < tolerance(bvalues))
    scaled &= ~thumbnails.intact | (noise - signal < tolerance(bvalues))
    if not scaled.any():
        return False
    factors = np.exp(np.where(thumbnails.intact & agree & (bvalues == 0), signal, noise))
    for index in np.flatnonzero(scaled):
        screened.series[index] /= np.float32(factors[index])
    screened.warn(
        np.flatnonzero(scaled),
        Finding(
            "volumes-rescaled",
            "check",
            f"both signal and noise are {factors[scaled].min():.3g} to {factors[scaled].max():.3g} "
            "times those of other volumes with the same b-value, so they were stored on another "
            "scale. They were rescaled to match in noise level, which is only approximate, "
            "especially between b-values. Convert the series again, applying each volume's own "
            "scale factor.",
        ),
    )
    return True


def _scales_around(volumes: np.ndarray, others: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """For each volume, the log scale of the three `others` that are nearest in time.

    It is NaN where those disagree, and 0 throughout if the scale made no persistent change.
    """
    nearest = scales[others[np.argsort(np.abs(volumes[:, None] - others), axis=1)[:, :3]]]
    around = np.where(np.ptp(nearest, axis=1) < _CLEAR_SCALE, nearest.mean(axis=1), np.nan)
    persists = np.mean(np.abs(scales[others]) > _CLEAR_SCALE) > 0.1 and np.isfinite(around).any()
    return around if persists else np.zeros(len(volumes))


def find_computed(screened: ScreenedRun) -> None:
    """Volumes labelled b=0 that lack the others' background: maps that the scanner appended."""
    floors, unweighted = screened.thumbnails.floors, screened.usable & (screened.bvalues == 0)
    weighted = screened.usable & ~unweighted
    if unweighted.sum() < 2 or not weighted.any() or not np.median(floors[weighted]):
        return

    def share_of_zeros(volume: np.ndarray) -> float:
        """In the slices that hold anything."""
        nonzero = volume[:, ::2, ::2] != 0
        return 1 - nonzero.sum() / max(nonzero.any(axis=(1, 2)).sum() * nonzero[0].size, 1)

    zeros = np.array(thread_map(share_of_zeros, screened.series, screened.threads))
    masked = zeros > zeros[weighted].max() + _MASKED
    ratios = floors / np.median(floors[weighted])
    apart = np.maximum(ratios, 1 / (ratios + 1e-9))
    acquired = unweighted & ~masked & (apart < 2)
    computed = np.flatnonzero(unweighted & (masked | (apart > 8))).tolist()
    if computed and acquired.any():
        screened.leave_out(computed)
        screened.warn(
            computed,
            Finding(
                "derived-volume",
                "note",
                "labelled b=0, but without the background noise of the acquired volumes, like an "
                f"ADC map that the scanner appended. {NOT_USED} Remove such maps from the series.",
            ),
        )


def _floor_is_noise(screened: ScreenedRun, groups: list[np.ndarray]) -> bool:
    """In a crop, a fetal scan or masked images, the darkest voxels are tissue."""
    floors, levels = screened.thumbnails.floors, screened.thumbnails.levels
    ratios = [np.median(floors[group] / levels[group]) for group in groups]
    first, last = (np.median(levels[group]) for group in (groups[0], groups[-1]))
    follows_signal = first > 1.5 * last and ratios[-1] / ratios[0] < (first / last) ** 0.25
    return bool(min(ratios) < _BACKGROUND and not follows_signal)


def find_misfits(screened: ScreenedRun) -> None:
    """Volumes that are far brighter than others of their b-value, or darker in every slice."""
    misfit = misfits(screened, screened.bvalues)
    if not misfit.any():
        return
    if misfit.mean() > _MOST_MISFITS:
        screened.warn(
            np.flatnonzero(misfit),
            Finding(
                "bvalues-wrong",
                "fail",
                "their brightness does not fit their b-values. So many volumes are affected that "
                "the right b-values cannot be inferred: do not use the result. Check that the "
                ".bval file belongs to this image.",
            ),
        )
        return
    unweighted = misfit & _like_unweighted(screened, ~misfit)
    if unweighted.any():
        screened.warn(
            np.flatnonzero(unweighted),
            Finding(
                "b0-labelled-weighted",
                "check",
                "labelled as diffusion weighted, but with the brightness and contrast of b=0. They "
                "are treated as b=0, also in the outputs. Correct the .bval and .bvec files.",
            ),
        )
        screened.relabel(np.where(unweighted, 0.0, screened.bvalues), screened.directions)
    if volumes := np.flatnonzero(misfit & ~unweighted).tolist():
        screened.leave_out(volumes)
        screened.warn(
            volumes,
            Finding(
                "odd-brightness",
                "check",
                "far brighter or darker, in all slices, than other volumes with the same b-value. "
                f"{NOT_USED} Check these images, and their b-values in the .bval file.",
            ),
        )


def misfits(screened: ScreenedRun, bvalues: np.ndarray) -> np.ndarray:
    """Which usable volumes would not fit these b-values."""
    thumbnails, reliable = screened.thumbnails, screened.reliable
    misfit = np.zeros(len(bvalues), bool)
    for group in bvalue_groups(bvalues):
        peers = group[reliable[group]]
        if bvalues[group[0]] == 0:
            peers = _brighter_than_weighted(screened, bvalues, group[screened.usable[group]])
        elif len(peers) < 3:
            continue
        if not len(peers):
            continue
        typical = peers[np.argsort(thumbnails.levels[peers])[len(peers) // 2]]
        limit = np.exp(tolerance(bvalues[typical]))
        ratios = thumbnails.levels[group] / thumbnails.levels[typical]
        dark = (ratios * limit < 1) & (thumbnails.peaks[group] * limit < thumbnails.peaks[typical])
        dark &= reliable[group] | (bvalues[group] == 0)  # motion can dephase all weighted shots
        misfit[group] = (ratios > limit) | dark
    return misfit & screened.usable


def _brighter_than_weighted(
    screened: ScreenedRun, bvalues: np.ndarray, volumes: np.ndarray
) -> np.ndarray:
    """Those of the volumes that can be b=0. There are often too few for a majority."""
    levels, weighted = screened.thumbnails.levels, screened.reliable & (bvalues >= _WEIGHTED)
    if weighted.any():
        lowest = np.flatnonzero(weighted)[bvalue_groups(bvalues[weighted])[0]]
        bright = volumes[
            levels[volumes] > np.exp(tolerance(bvalues[lowest][0])) * np.median(levels[lowest])
        ]
        volumes = bright if len(bright) else volumes
    return volumes[levels[volumes] > 0]


def _like_unweighted(screened: ScreenedRun, fitting: np.ndarray) -> np.ndarray:
    """Which weighted volumes are as bright as b=0, and look more like it than like their shell."""
    thumbnails, bvalues = screened.thumbnails, screened.bvalues
    like = np.zeros(len(bvalues), bool)
    peers = np.flatnonzero(fitting & screened.usable & (bvalues == 0))
    if not len(peers):
        return like
    ratios = thumbnails.levels / np.median(thumbnails.levels[peers])
    for group in bvalue_groups(bvalues)[1:]:
        own = group[(fitting & screened.reliable)[group]]
        for index in group[~fitting[group] & (np.abs(ratios[group] - 1) < _CLEAR_SCALE)]:
            if len(own):
                nearest = [each[np.argmin(np.abs(each - index))] for each in (peers, own)]
                correlations = np.corrcoef(
                    thumbnails.images[[index, *nearest]][:, thumbnails.head]
                )[0]
                like[index] = correlations[1] > correlations[2]
    return like


def check_attenuation(screened: ScreenedRun) -> None:
    """Diffusion weighting darkens the head, and leaves the noise as it is."""
    thumbnails, bvalues, reliable = screened.thumbnails, screened.bvalues, screened.reliable
    groups = [group[reliable[group]] for group in bvalue_groups(bvalues) if reliable[group].any()]
    for group in groups[1:]:
        lower = groups[0]
        low, high = bvalues[lower[0]], bvalues[group[0]]
        if high < 1.5 * low + _WEIGHTED:
            continue
        level, floor = (
            np.median(each[group]) / (np.median(each[lower]) or np.inf)
            for each in (thumbnails.levels, thumbnails.floors)
        )
        outcome = "Diffusivities will be wrong."
        if floor > _HIGHER_FLOOR and not low:
            cause = f"their background is {floor:.2f} times as bright as that of"
        # Where noise is all that is left, a higher b-value cannot be darker.
        elif level > (1 / _UNATTENUATED**2 if low else _UNATTENUATED):
            cause = f"they are {level:.2f} times as bright as"
            if not low and len(lower) < len(group):
                screened.leave_out(lower.tolist(), outcome := "Those b=0 volumes are not used.")
        else:
            continue
        screened.warn(
            group,
            Finding(
                "shell-too-bright",
                "fail",
                f"at b={high:.0f} {cause} {screened.named(lower)} at b={low:.0f}, which diffusion "
                f"cannot explain. {outcome} Check the .bval file, and that the volumes were stored "
                "on one scale.",
            ),
        )
        return
