"""Which of the gradients' non-linearity is still in an image, by its sidecar."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from shard_nipype.errors import InputError
from shard_nipype.geometry.coil import read_coil
from shard_nipype.geometry.warp import Warp, bent_pixels
from shard_nipype.io.findings import Findings
from shard_nipype.io.headers import Header, read_header
from shard_nipype.io.names import Entities, entities_of, fill_in, shared_name
from shard_nipype.io.sidecars import Dataset, Sidecar, sidecar_beside
from shard_nipype.io.text import read_text
from shard_nipype.scan import ALL_AXES, MeasuredField, Nonlinearity, Run, Scan, Vector
from shard_nipype.settings import Settings

_OTHER_VENDORS = re.compile(
    r"\b(GE|General Electric|Philips|Canon|Toshiba|UIH|United|Bruker)\b", re.I
)
_TAGS = ("DIS3D", "DIS2D", "ND")  # A corrected image can still have the tag of its source.
_TABLE_MM = 5.0  # a table that moved less changes no displacement by more than about half a mm
_FOLLOWED = 0.1  # voxels: how closely the slices' polynomials must follow the warp


def bent_run(
    run: Run, entities: Entities, sidecar: Sidecar, settings: Settings, findings: Findings
) -> Run:
    """With its non-linearity, if the settings name the coefficients."""
    if settings.gradient_coefficients is None:
        return run
    with findings.collecting():
        path = fill_in(settings.gradient_coefficients, shared_name([entities]))
        read_text(path)  # for its errors
        if axes := read_coil(path).linear_axes:
            findings.warn(
                "coil-incomplete",
                "check",
                f"{path.name} has no coefficients for the gradient along {' and '.join(axes)}, "
                "which is taken to be linear. Check that the file is whole.",
            )
        run = replace(run, nonlinearity=_find(path, sidecar, findings, run.slice_axis))
        _check_followed(run)
    return run


def bent_field(
    field: MeasuredField, sidecar: Sidecar, run: Run, findings: Findings
) -> MeasuredField:
    """One that was estimated from the scan's own volumes is bent like them."""
    if not _is_stated(sidecar) and (field.kind == "topup" or field.volume is not None):
        return replace(field, nonlinearity=run.nonlinearity)
    return replace(field, nonlinearity=_of_companion(sidecar, run, findings))


def with_bent_anatomy(scan: Scan, settings: Settings, dataset: Dataset | None) -> Scan:
    """With the non-linearity of its anatomical images."""
    if scan.nonlinearity is None:
        return scan
    findings = Findings()

    def of_image(image: Path, findings: Findings) -> Nonlinearity | None:
        if dataset and image.is_relative_to(dataset.root):
            sidecar = dataset.sidecar(image)
        else:
            sidecar = sidecar_beside(image, settings.metadata)
        return _of_companion(sidecar, scan.runs[0], findings)

    # What another pipeline made of the image would no longer fit it.
    if scan.anatomy and not scan.anatomy.copies:
        found = of_image(scan.anatomy.image, findings)
        scan = replace(scan, anatomy=replace(scan.anatomy, nonlinearity=found))
    if scan.undistorted and settings.field_from_anat:
        scan = replace(scan, undistorted_nonlinearity=of_image(scan.undistorted, findings))
    elif scan.undistorted:
        with suppress(InputError):  # It only checks a field, and the scan does not depend on it.
            scan = replace(scan, undistorted_nonlinearity=of_image(scan.undistorted, Findings()))
    return findings.added_to(scan)


def _of_companion(sidecar: Sidecar, run: Run, findings: Findings) -> Nonlinearity | None:
    """Of another image from the scanner of `run`."""
    if run.nonlinearity is None:
        return None
    if not _is_stated(sidecar) and entities_of(sidecar.image).keys() & {"desc", "space"}:
        findings.assumptions.append(
            f"{sidecar.image.name} is a derivative, which may have left the scanner's coordinates. "
            "It is taken to be free of the gradients' warp."
        )
        return None
    return _find(run.nonlinearity.coefficients, sidecar, findings)


def _find(
    path: Path, sidecar: Sidecar, findings: Findings, slice_axis: int | None = None
) -> Nonlinearity:
    image = sidecar.image
    if vendor := _OTHER_VENDORS.search(" ".join(sidecar.labels("Manufacturer"))):
        cause = f"is from a scanner of {vendor[0]}, which Siemens' coefficients do not describe"
        raise InputError(image, cause, "Leave out --gradient-coefficients.")
    tag = _correction(sidecar, findings)
    axes = {"ND": ALL_AXES, "DIS3D": ()}.get(tag)
    if axes is None:
        axes = (_slice_normal(read_header(image), sidecar, slice_axis, findings),)
    table, position = sidecar.numbers("TablePosition") or [0], sidecar.get("PatientPosition")
    if max(map(abs, table)) > _TABLE_MM or position not in (None, "HFS"):
        findings.warn(
            "isocentre-assumed",
            "check",
            f"{image.name} has a TablePosition other than 0 or a PatientPosition other than HFS, "
            "but its header's origin and axes are taken for the gradient coil's. If they are not, "
            "the non-linearity is corrected in the wrong place.",
        )
    return Nonlinearity(path, axes)


def _tag(sidecar: Sidecar) -> str | None:
    """Since XA, Siemens has it in ImageTypeText."""
    labels = sidecar.labels("ImageType") + sidecar.labels("ImageTypeText")
    words = re.findall(r"\w+", " ".join(labels).upper())
    return next((tag for tag in _TAGS if tag in words), None)


def _is_stated(sidecar: Sidecar) -> bool:
    return bool(_tag(sidecar)) or sidecar.get("NonlinearGradientCorrection") is not None


def _correction(sidecar: Sidecar, findings: Findings) -> str:
    """One of `_TAGS`. In doubt, a warp is rather left than applied twice."""
    name, stated = sidecar.image.name, str(sidecar.get("NonlinearGradientCorrection")).lower()
    tag = _tag(sidecar) or ("ND" if stated == "false" else None)
    if tag is None or (tag == "ND" and stated == "true"):
        tag = "DIS3D" if stated == "true" else "ND"
        taken = "fully corrected" if tag == "DIS3D" else "uncorrected"
        findings.warn(
            "warp-unknown",
            "check",
            f"{name} does not say how far the scanner corrected the gradients' warp, and is taken "
            f"to be {taken}. Give its ImageType as ND, DIS2D or DIS3D.",
        )
    elif tag != "ND":
        left = "and only that across them is" if tag == "DIS2D" else "so it is not"
        done = "within the slices" if tag == "DIS2D" else "in full"
        findings.assumptions.append(
            f"{name} is {tag}: the scanner corrected the gradients' warp {done}, {left} corrected "
            "here."
        )
    return tag


def _slice_normal(header: Header, sidecar: Sidecar, axis: int | None, findings: Findings) -> Vector:
    """Converters reorient 3-D images, so there the DICOM's orientation comes first."""
    cosines = sidecar.numbers("ImageOrientationPatientDICOM") if axis is None else None
    if cosines and len(cosines) == 6 and np.cross(cosines[:3], cosines[3:]).any():
        normal = np.cross(cosines[:3], cosines[3:]) * [-1, -1, 1]
    else:
        if axis is None and (stated := sidecar.axis("SliceEncodingDirection")):
            axis = stated[0]
        if axis is None:
            axis = 2
            findings.assumptions.append(
                f"{sidecar.image.name}: its slices are taken to lie along k."
            )
        normal = np.linalg.inv(header.affine[:3, :3])[axis]
    x, y, z = (normal / np.linalg.norm(normal)).tolist()
    return x, y, z


def _check_followed(run: Run) -> None:
    """Far from the isocentre a coil's field turns back, and no image can be placed in it."""
    assert run.nonlinearity is not None
    warp, affine, shape = Warp.of(run.nonlinearity), run.stack_affine, run.stack_shape
    if (bends := warp.bends(affine, shape)) is None:
        return
    # Polynomials err most at the edges.
    slices, rows, columns = (np.linspace(0, n - 1, 5).astype(int) for n in shape)
    pixels = np.stack(np.meshgrid(slices, rows, columns, indexing="ij")[::-1], axis=-1)
    offsets = np.moveaxis(bent_pixels(bends[slices], shape[1:]), 1, -1)[:, rows][:, :, columns]
    points = (pixels + offsets) @ affine[:3, :3].T + affine[:3, 3]
    errors = offsets + warp.displacement(points) @ np.linalg.inv(affine[:3, :3]).T
    # Beyond a fold, the harmonics can seem to describe a field again.
    on_the_way = np.linspace(0, 1, 17)[:, None, None] * points.reshape(-1, 3)
    if not (np.abs(errors).max() < _FOLLOWED and warp.stretch(on_the_way).min() > 0):
        raise InputError(
            run.image,
            f"reaches beyond where {run.nonlinearity.coefficients.name} describes a usable field",
            "Check that the file is this scanner's, and that the header's origin is still the "
            "isocentre. If both hold, crop the image to the head.",
        )
