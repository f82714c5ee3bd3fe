"""The anatomical space of a session's scans, and the voxel size of their outputs."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from nibabel.orientations import io_orientation

from shard_nipype.errors import InputError
from shard_nipype.finding import Finding
from shard_nipype.io.findings import Findings
from shard_nipype.io.headers import read_header
from shard_nipype.io.names import entities_of
from shard_nipype.io.sidecars import Dataset
from shard_nipype.io.text import file_size
from shard_nipype.planning.anatomical_files import (
    contrast_of,
    images_in_its_space,
    name_of_copy,
    serves_qsirecon,
    space_of,
    template_transforms,
)
from shard_nipype.planning.anatomical_image import anatomical_image, check_image, unusable
from shard_nipype.scan import Anatomy, Run, Scan
from shard_nipype.settings import Settings

_MOST_UPSAMPLING = 4  # finer voxels would cost memory and add no detail
_TYPICAL_HZ = 100  # of the B0 field beside the sinuses, at 3 T


def check_resolution(scan: Scan, settings: Settings) -> None:
    finest = min(run.voxel_sizes.min() for run in scan.runs)
    size, least = settings.output_resolution, finest / _MOST_UPSAMPLING
    if size and size < 0.999 * least:
        cause = f"{size:g} mm is far finer than the {finest:.3g} mm of {scan.name}"
        raise InputError("--output-resolution", cause, f"Give {least:.3g} mm or more.")


def with_anatomy(
    scans: Sequence[Scan],
    settings: Settings,
    dataset: Dataset | None = None,
    derivatives: Sequence[Dataset] = (),
) -> list[Scan]:
    """One session's scans, with the anatomical space that the settings ask for."""
    if "anat" not in settings.output_spaces or not scans:
        return list(scans)
    findings = Findings()
    image = anatomical_image(scans[0], settings, dataset, derivatives, findings)
    if image is None:
        text = (
            f"No T1w or T2w image of sub-{scans[0].subject} was found, so the scan is written only "
            "in its own space. Add one to its anat folder, or name one with --anat."
        )
        findings.warn("no-anatomy", "check", text)
        return list(map(findings.added_to, scans))

    spacings = np.array([_along_world_axes(scan) for scan in scans])
    x, y, z = (settings.output_resolution or size for size in spacings.min(axis=0).tolist())
    if not settings.output_resolution and np.ptp(spacings, axis=0).max() > 0.01:
        findings.assumptions.append(
            f"The session's scans share one grid in the space of {image.name}, with their finest "
            f"spacing: {x:.3g} × {y:.3g} × {z:.3g} mm."
        )
    raw = dataset is not None and image.is_relative_to(dataset.root / f"sub-{scans[0].subject}")
    source = f"bids:raw:{image.relative_to(dataset.root).as_posix()}" if dataset and raw else None
    mask = _mask_beside(image, scans[0].runs[0])
    anatomy = Anatomy(image, space_of(image), (x, y, z), source or image.name, mask)
    anatomy = _with_products(anatomy, settings, findings)
    widest = max(scans, key=_field_of_view)
    placed = (replace(x, anatomy=replace(anatomy, written=x is widest)) for x in scans)
    return [_with_distortion_warning(findings.added_to(scan), image) for scan in placed]


def _with_products(anatomy: Anatomy, settings: Settings, findings: Findings) -> Anatomy:
    """Adds what another pipeline made of the image, and the conventions of those who read it."""
    image, space = anatomy.image, anatomy.space
    transforms, segmentations = list[Path](), list[Path]()
    for path in template_transforms(image) + images_in_its_space(image, "dseg", "probseg"):
        try:
            if entities_of(path)["suffix"] == "xfm":
                file_size(path)
                transforms.append(path)
            elif _shares_space(path, image):
                segmentations.append(path)
        except InputError as error:
            findings.warnings.append(unusable(error))
    ready = serves_qsirecon(transforms)
    if settings.for_qsirecon and not ready:
        text = (
            f"{image.name} comes with no transforms to and from MNI152NLin2009cAsym or MNIInfant, "
            "without which QSIRecon cannot start. Run smriprep, or qsiprep or nibabies with "
            "--anat-only, and give its output folder with --derivatives."
        )
        findings.warn("no-template-transforms", "note", text)
    if ready and not settings.for_qsirecon:
        findings.assumptions.append(
            f"The outputs in space-{space} follow BIDS. For QSIRecon add --for-qsirecon, since "
            + ("it reads no space-T2w." if space == "T2w" else "some of its steps mirror fibres.")
        )
    if settings.for_qsirecon and space == "T2w":
        space = "ACPC"
        findings.assumptions.append(
            f"QSIRecon reads no space-T2w, so the space of {image.name} is called ACPC. It has "
            "not been turned to the AC-PC line."
        )
    copies = {name_of_copy(x, image, space): x for x in reversed(transforms + segmentations)}
    return replace(
        anatomy,
        space=space,
        contrast=contrast_of(image),
        voxels=math.prod(read_header(image).grid),
        axes="LPS" if settings.for_qsirecon else "LAS" if transforms else None,
        copies=tuple(sorted(copies.items())),
    )


def _mask_beside(image: Path, run: Run) -> Path | None:
    """The brain mask that another pipeline made of it."""
    for path in images_in_its_space(image, "mask"):
        with suppress(InputError):  # the scan's own mask serves instead
            if entities_of(path).get("desc") == "brain" and _shares_space(path, image):
                check_image(path, run)
                return path
    return None


def _shares_space(path: Path, image: Path) -> bool:
    return read_header(path).same_grid(read_header(image)) or "space" in entities_of(path)


def _along_world_axes(scan: Scan) -> np.ndarray:
    """The first run's spacing, along the voxel axes nearest to x, y and z."""
    run = scan.runs[0]
    return run.voxel_sizes[np.argsort(io_orientation(np.array(run.affine))[:, 0])].round(4)


def _field_of_view(scan: Scan) -> float:
    return float(np.prod(scan.runs[0].shape) * np.prod(_along_world_axes(scan)))


def _with_distortion_warning(scan: Scan, image: Path) -> Scan:
    if scan.field:
        return scan
    run, size = scan.runs[0], "several mm"
    if (encoding := run.encodings[0]) and encoding.readout:
        shift = _TYPICAL_HZ * encoding.readout * run.voxel_sizes[encoding.axis]
        size = f"{shift:.0f} mm for an off-resonance of {_TYPICAL_HZ} Hz"
    text = (
        f"{scan.name} is not corrected for susceptibility distortion, so it cannot match "
        f"{image.name} everywhere. Near the sinuses and the ears, tissue stays displaced by "
        f"{size}, and parcellations and anatomically constrained tractography will be wrong there. "
        "Add a field map or b=0 volumes with the opposite phase encoding, or pass "
        "--field-from-anat."
    )
    return replace(scan, warnings=(*scan.warnings, Finding("anatomy-without-field", "note", text)))
