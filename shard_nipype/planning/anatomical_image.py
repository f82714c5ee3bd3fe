"""Chooses the anatomical image of a scan, among those of its subject."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy import ndimage

from shard_nipype.errors import InputError
from shard_nipype.finding import Finding
from shard_nipype.io.config import absolute
from shard_nipype.io.findings import Findings
from shard_nipype.io.headers import Header, read_header
from shard_nipype.io.images import is_blank, read_volumes
from shard_nipype.io.names import entities_of, fill_in, natural_key
from shard_nipype.io.sidecars import Dataset
from shard_nipype.planning.anatomical_files import (
    CONTRASTS,
    OWN_SPACES,
    contrast_of,
    space_of,
    template_transforms,
)
from shard_nipype.planning.discovery import labels_in
from shard_nipype.planning.sessions import session_times
from shard_nipype.preprocessing.mask import bright_level
from shard_nipype.scan import Run, Scan
from shard_nipype.settings import Settings

_DESCRIPTIONS = ("preproc", "restore", None)  # `desc-` labels in order of preference
_NOT_MAGNITUDES = ("phase", "real", "imag")  # how the dHCP's `rec-` labels for them end
_FEWEST_VOXELS = 8  # along each axis
_SLAB = 2 / 3  # of the scan's narrowest field of view: a narrower image holds part of the brain
_COARSE = 2  # times the voxels of the finest image: a localiser, whatever its contrast
_WRONG_UNIT = 5  # a ratio of fields of view that no two images of one head have
_BRAIN = 0.3  # of the typical intensity at b=0
# The brain's largest cross-section in cm², from a preterm baby to one of a few months. An adult's
# is near 170.
_NEWBORN = 20, 110


class _WrongUnit(InputError):
    """The image and the scan cannot both be in mm."""


def anatomical_image(
    scan: Scan,
    settings: Settings,
    dataset: Dataset | None,
    derivatives: Sequence[Dataset],
    findings: Findings,
) -> Path | None:
    """The image that the settings name, or else the best one of the subject, if it has any."""
    if settings.anat:
        image = fill_in(settings.anat, scan.name)
        check_image(image, scan.runs[0])
        if space_of(image).lower() not in image.name.lower():
            findings.assumptions.append(
                f"{image.name} does not name its contrast, so its space is called T1w."
            )
        return absolute(image)
    on_dates: list[str] = []
    places = _places(scan, [*derivatives, dataset], dataset, on_dates) if dataset else ()
    ranked = [_ranked(images, scan, settings) for images in places]
    # A slab serves only where no session has an image of the whole brain.
    tried = sorted((x for images in ranked for x in images), key=lambda x: _is_slab(x, scan))
    errors = []
    for image in tried:
        try:
            check_image(image, scan.runs[0])
        except InputError as error:
            errors.append(error)
            findings.warnings.append(unusable(error))
            continue
        peers = next(images for images in ranked if image in images)
        findings.assumptions += _assumptions(image, peers[peers.index(image) + 1 :], scan, on_dates)
        return image
    if wrong := [error for error in errors if isinstance(error, _WrongUnit)]:
        raise wrong[0]
    return None


def check_image(image: Path, run: Run) -> None:
    header, remedy = read_header(image), "Give one 3-D image of the head."
    if header.volumes > 1 or min(header.grid) < _FEWEST_VOXELS:
        raise InputError(
            image, f"has the shape {header.shape}, which is not that of an anatomical image", remedy
        )
    own, theirs = _extents(header).max(), _run_extents(run).max()
    # A scan may be a small crop, but then its voxels are not much finer than the anatomy's.
    coarser = header.voxel_sizes.min() > 2 * run.voxel_sizes.min()
    if own * _WRONG_UNIT < theirs or (own > _WRONG_UNIT * theirs and coarser):
        raise _WrongUnit(
            image,
            f"spans {own:.3g} mm and {run.image.name} {theirs:.3g} mm, so one of them has its "
            "voxel sizes in the wrong unit",
            "Give the affine in mm, and check the unit that the header states (xyzt_units).",
        )
    if is_blank(header):
        raise InputError(image, "is blank", remedy)


def unusable(error: InputError) -> Finding:
    text = f"{Path(error.source).name} is not used: it {error.cause}. {error.mend}"
    return Finding("anatomy-unusable", "note", text)


def _assumptions(image: Path, rivals: Sequence[Path], scan: Scan, on_dates: list[str]) -> list[str]:
    found = []
    # That a T1w comes before a T2w is no news.
    if names := [x.name for x in rivals if (contrast_of(image), contrast_of(x)) != CONTRASTS]:
        found.append(
            f"{image.name} is preferred to {', '.join(names)}. Use --anat to choose another."
        )
    if entities_of(image).get("ses") not in (None, scan.session):
        found += [f"The anatomical image comes from another session: {image.name}.", *on_dates]
    return found


def _places(
    scan: Scan, datasets: Sequence[Dataset], raw: Dataset, on_dates: list[str]
) -> Iterator[list[Path]]:
    """The images of the session, of the subject, and of other sessions, the nearest first."""
    own = scan.session or ""
    for dataset in datasets:
        subject = dataset.root / f"sub-{scan.subject}"
        if not os.path.isdir(subject):
            continue
        labels = sorted({own, *labels_in(subject, "ses")}, key=natural_key)
        others = sorted(labels, key=lambda x: abs(labels.index(x) - labels.index(own)))[1:]
        times = session_times(raw.root / subject.name, labels, on_dates) if others else {}
        dated = [label for label in others if label in times and own in times]
        dated.sort(key=lambda label: abs(times[label] - times[own]))
        undated = [f"ses-{label}" for label in others if label not in dated]
        for names in ([f"ses-{own}"], [""], *([f"ses-{label}"] for label in dated), undated):
            yield [x for name in names for x in _images_in(dataset, subject / name / "anat")]


def _images_in(dataset: Dataset, folder: Path) -> list[Path]:
    images = [
        path
        for path, entities in dataset.images(folder).items()
        if entities["suffix"] in CONTRASTS
        and entities.get("part", "mag") == "mag"
        and not entities.get("rec", "").lower().endswith(_NOT_MAGNITUDES)
        and entities.get("space") in OWN_SPACES
        and entities.get("desc") in _DESCRIPTIONS
    ]
    return sorted(images, key=lambda path: natural_key(path.name))


def _ranked(images: list[Path], scan: Scan, settings: Settings) -> list[Path]:
    """The best first. An unreadable image keeps the place of a good one, so that it is reported."""
    sizes = {x: header.voxel_sizes.max() for x in images if (header := _header(x))}
    finest = min((size for x, size in sizes.items() if not _is_slab(x, scan)), default=np.inf)
    both = len(set(map(contrast_of, images))) > 1
    contrast = "T2w" if both and _is_newborn(scan, settings, images) else "T1w"
    folders = [image.parent for image in images]

    def rank(image: Path) -> tuple[float, ...]:
        size = sizes.get(image, 0)
        return (
            not template_transforms(image),
            size > _COARSE * finest,
            contrast_of(image) != contrast,
            folders.index(image.parent),
            _DESCRIPTIONS.index(entities_of(image).get("desc")),
            round(size, 2),
        )

    return sorted(images, key=rank)


def _is_slab(image: Path, scan: Scan) -> bool:
    header = _header(image)
    return bool(header and _extents(header).min() < _SLAB * _run_extents(scan.runs[0]).min())


def _is_newborn(scan: Scan, settings: Settings, images: Sequence[Path]) -> bool:
    """Before myelin forms, a T2w shows more than a T1w. Datasets state ages in no common way."""
    if settings.protocol == "dhcp" or any(entities_of(x).get("rec") == "SVR" for x in images):
        return True
    run = scan.runs[0]
    volume = read_volumes(run.image, [run.volumes[int(np.argmin(run.bvalues))]])[..., 0]
    brain = ndimage.binary_opening(volume > _BRAIN * bright_level(volume))
    brain, sizes = ndimage.binary_fill_holes(brain), run.voxel_sizes
    areas = [
        np.moveaxis(brain, axis, 0).sum(axis=(1, 2)).max() * sizes.prod() / sizes[axis]
        for axis in range(3)
    ]
    return bool(_NEWBORN[0] < max(areas) / 100 < _NEWBORN[1])


def _header(image: Path) -> Header | None:
    with suppress(InputError):
        return read_header(image)
    return None


def _extents(header: Header) -> np.ndarray:
    return header.voxel_sizes * header.grid


def _run_extents(run: Run) -> np.ndarray:
    return run.voxel_sizes * run.shape
