"""A measured B0 field's files, checked and described. Its images are loaded elsewhere."""

import os
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from shard_nipype.errors import InputError
from shard_nipype.io.findings import Findings
from shard_nipype.io.headers import Header, read_header
from shard_nipype.io.images import is_blank
from shard_nipype.io.names import IMAGE_EXTENSIONS, Entities, entities_of, fill_in, stem_of, without
from shard_nipype.io.sidecars import Sidecar, sidecar_beside
from shard_nipype.io.topup import CUBIC, QUADRATIC, check_coefficients, check_movpar, movpar_beside
from shard_nipype.planning.runs import echo_time
from shard_nipype.scan import MeasuredField
from shard_nipype.settings import Settings

HZ_PER_UNIT = {"hz": 1.0, "rad/s": 1 / (2 * np.pi), "t": 42.577478e6, "tesla": 42.577478e6}

NOMINAL_SCALE = "the field's scale in Hz is nominal (it rests on an assumed readout time)"

_NOT_FIELDS = ("epi", "dwi", "dwiref", "sbref", "magnitude", "magnitude1", "magnitude2", "phase2")
_TOPUP_FIELD = 2018  # FSL's NIfTI intent code


@dataclass(frozen=True)
class FieldFiles:
    image: Path
    sidecar: Sidecar
    second_phase: Sidecar | None = None
    magnitude: Path | None = None
    reference: Path | None = None
    movpar: Path | None = None


def sibling(image: Path, *suffixes: str) -> Path | None:
    """The first image that exists with this one's name and one of the suffixes for its own."""
    prefix = re.sub(r"[^_]*$", "", stem_of(image))
    names = (prefix + suffix + end for suffix in suffixes for end in IMAGE_EXTENSIONS)
    return next((path for path in map(image.with_name, names) if os.path.lexists(path)), None)


def is_by_product(entities: Entities) -> bool:
    """SDCFlows names its spline coefficients and its reference images `_fieldmap` too."""
    return bool(re.fullmatch(r"coeff\d*|magnitude|epi", entities.get("desc", "")))


def bids_magnitude(image: Path) -> Path | None:
    suffixes = "magnitude", "magnitude1", "magnitude2"
    # The dHCP's raw and filtered maps share one magnitude image.
    shared = image.with_name(re.sub(r"_rec-[^_]+", "", image.name))
    return sibling(image, *suffixes) or sibling(shared, *suffixes)


def derived_magnitude(image: Path) -> Path | None:
    """The image in a derived field's pose, as BIDS, SDCFlows or this program names it."""
    prefix = "_".join(
        f"{key}-{label}" for key, label in without(entities_of(image), "desc", "suffix").items()
    )
    ends = ("desc-magnitude_fieldmap", "desc-epi_fieldmap", "magnitude", "dwiref")
    return bids_magnitude(image) or sibling(image.with_name(f"{prefix}_x.nii"), *ends)


def files_from_settings(settings: Settings, name: str) -> FieldFiles:
    def located(path: Path | None) -> Path | None:
        return fill_in(path, name) if path else None

    image = located(settings.field)
    assert image is not None
    sidecar = sidecar_beside(image, settings.metadata)
    if settings.field_units:
        sidecar.update([("Units", settings.field_units)], "--field-units")
    second = sibling(image, "phase2") if _suffix(image) == "phase1" else None
    is_bids = "sub" in entities_of(image)
    return FieldFiles(
        image,
        sidecar,
        sidecar_beside(second, settings.metadata) if second else None,
        located(settings.field_magnitude) or (derived_magnitude(image) if is_bids else None),
        located(settings.field_reference),
        located(settings.field_movpar),
    )


def describe_field(
    files: FieldFiles, series: Header, volumes: int, settings: Settings, findings: Findings
) -> MeasuredField:
    """The field for a scan that has `volumes` in all, and `series` as its first run."""
    header = read_header(files.image)
    if header.volumes != 1:
        cause = f"has {header.volumes} volumes, so it is not a field"
        raise InputError(files.image, cause, "Give one 3-D map, or pass --ignore fieldmaps.")
    if int(header.nifti["intent_code"]) in (CUBIC, QUADRATIC):
        field = _topup(files, header, series, findings)
    else:
        check_overlap(header, series)
        is_phase = _suffix(files.image) in ("phasediff", "phase1")
        if is_phase and _units(files.sidecar) in HZ_PER_UNIT:
            is_phase = False
            findings.assumptions.append(
                f"{files.image.name} is named like a phase, but is read as a field, because its "
                f"Units are {files.sidecar.get('Units')}."
            )
        field = _phases(files, header) if is_phase else _map(files, header, settings, findings)
    return _with_pose(field, files, series, volumes, settings, findings)


def check_overlap(image: Header, series: Header) -> None:
    if not image.overlaps(series):
        cause = f"does not overlap {series.path.name} in scanner coordinates"
        raise InputError(
            image.path,
            cause,
            "Give an image of the same session, or register this one to that series first.",
        )


def check_volume_number(option: str, volume: int, volumes: int) -> None:
    if volume >= volumes:
        cause = f"the scan has {volumes} volumes, and none is number {volume}"
        raise InputError(
            option, cause, "Count the volumes from 0, through all the runs of the scan."
        )


def _suffix(image: Path) -> str:
    return stem_of(image).rpartition("_")[2]


def _units(sidecar: Sidecar) -> str:
    return str(sidecar.get("Units") or "").lower().replace("rad/sec", "rad/s")


def _map(
    files: FieldFiles, header: Header, settings: Settings, findings: Findings
) -> MeasuredField:
    if _suffix(files.image) == "fieldcoef":
        cause = "is named like topup's coefficients, but its header does not say so"
        raise InputError(
            files.image, cause, "Give the file as topup wrote it, or its --fout field."
        )
    if _suffix(files.image) == "fieldmap" and is_by_product(entities_of(files.image)):
        cause = "is named like SDCFlows' spline coefficients or reference image, not a field"
        raise InputError(files.image, cause, "Give the _desc-preproc_fieldmap beside it.")
    if settings.field and not settings.field_units:
        if _suffix(files.image) in _NOT_FIELDS and "sub" in entities_of(files.image):
            remedy = "Give a field map, or --field-units if it is one after all."
            raise InputError(files.image, "is named like an image of the head, not a field", remedy)
        if files.sidecar.get("NominalScale"):
            cause = f"was estimated from data without TotalReadoutTime, so {NOMINAL_SCALE}"
            remedy = (
                "Estimate it again, or pass --field-units Hz together with the readout time "
                "that was assumed."
            )
            raise InputError(files.image, cause, remedy)
    units = files.sidecar.get("Units")
    if units is None and header.nifti["intent_code"] != _TOPUP_FIELD:
        if settings.field is None:
            remedy = (
                'Add "Units" (Hz, rad/s or T) to its sidecar, or pass --metadata fieldmap:Units=Hz.'
            )
            raise InputError(files.image, "has no units", remedy)
        findings.assumptions.append(f"{files.image.name} is taken to be in Hz (see --field-units).")
    scale = HZ_PER_UNIT.get(_units(files.sidecar) or "hz")
    if scale is None:
        raise files.sidecar.fault("Units", "one of Hz, rad/s, T")
    return MeasuredField("map", (files.image,), hz_per_unit=scale)


def _phases(files: FieldFiles, header: Header) -> MeasuredField:
    images: tuple[Path, ...] = (files.image,)
    if _suffix(files.image) == "phasediff":
        keys = "EchoTime1 and EchoTime2"
        first, second = (echo_time(files.sidecar, f"EchoTime{n}") for n in (1, 2))
    elif files.second_phase is None:
        raise InputError(files.image, "has no _phase2 image", "Add it, or pass --ignore fieldmaps.")
    else:
        keys = "each phase image's EchoTime"
        first, second = echo_time(files.sidecar), echo_time(files.second_phase)
        images += (files.second_phase.image,)
        other = read_header(images[1])
        if not other.same_grid(header) or other.volumes != 1:
            cause = f"is not one volume on the grid of {files.image.name}"
            raise InputError(images[1], cause, "Convert both again.")
    if first is None or second is None or first == second:
        remedy = f"Add {keys}, in a sidecar or with --metadata."
        raise InputError(files.image, "does not have two different echo times", remedy)
    return MeasuredField("phasediff", images, echo_times=(first, second))


def _topup(files: FieldFiles, header: Header, series: Header, findings: Findings) -> MeasuredField:
    reference = read_header(files.reference) if files.reference else series
    check_coefficients(header, reference)
    check_overlap(reference, series)
    if files.reference is None:
        findings.assumptions.append(
            f"{files.image.name} holds topup's coefficients, taken to be for the grid of "
            f"{series.path.name} (see --field-reference)."
        )
    usual = movpar_beside(files.image)
    movpar = files.movpar or (usual if os.path.lexists(usual) else None)
    if movpar:
        check_movpar(movpar)
    return MeasuredField("topup", (files.image,), reference=reference.path)


def _with_pose(
    field: MeasuredField,
    files: FieldFiles,
    series: Header,
    volumes: int,
    settings: Settings,
    findings: Findings,
) -> MeasuredField:
    """The field with the pose of the head that it belongs to."""
    if settings.field_volume is not None:
        check_volume_number("--field-volume", settings.field_volume, volumes)
        # The magnitude image is still needed to tell where the phase is reliable.
        magnitude = files.magnitude if field.kind == "phasediff" else None
        usable = magnitude and not is_blank(read_header(magnitude))
        return replace(field, volume=settings.field_volume, magnitude=magnitude if usable else None)
    if files.magnitude:
        header = read_header(files.magnitude)
        check_overlap(header, series)
        if is_blank(header):
            remedy = (
                "Replace it, or use --field-volume to name the volume in which the head lies "
                "as in the field map."
            )
            raise InputError(files.magnitude, "is zero everywhere", remedy)
        return replace(field, magnitude=files.magnitude)
    findings.assumptions.append(
        f"{files.image.name} has no magnitude image, so the head is taken to lie as it does in "
        "volume 0 (see --field-volume)."
    )
    return replace(field, volume=0)
