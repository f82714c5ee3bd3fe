"""The anatomical image as evidence of a scan's B0 field."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from shard_nipype.errors import InputError
from shard_nipype.io.findings import Findings
from shard_nipype.io.sidecars import Dataset
from shard_nipype.planning.anatomical_image import anatomical_image
from shard_nipype.scan import NOMINAL_READOUT, EstimatedField, MeasuredField, Scan
from shard_nipype.settings import Settings


def with_undistorted(
    scan: Scan,
    settings: Settings,
    dataset: Dataset | None = None,
    derivatives: Sequence[Dataset] = (),
) -> Scan:
    """With the image that checks a measured field; or that gives one, if the settings allow."""
    if not settings.field_from_anat:
        if isinstance(scan.field, MeasuredField):
            with suppress(InputError):  # the scan does not depend on it
                image = anatomical_image(scan, settings, dataset, derivatives, Findings())
                return replace(scan, undistorted=image)
        return scan

    findings = Findings()
    image = anatomical_image(scan, settings, dataset, derivatives, findings)
    if scan.field:
        return replace(scan, undistorted=image)
    encodings = [encoding for run in scan.runs for encoding in run.encodings]
    obstacle = ""
    if image is None:
        obstacle = "no T1w or T2w image was found. Add one to anat/, or name one with --anat"
    elif not all(encodings):
        obstacle = (
            "the axis of the phase encoding is not known. Add PhaseEncodingDirection or "
            "PhaseEncodingAxis, in a sidecar or with --metadata"
        )
    if obstacle:
        findings.warn(
            "field-anatomy-missing",
            "check",
            f"{scan.name}: --field-from-anat has no effect, because {obstacle}.",
        )
    else:
        nominal = not all(each and each.sign and each.readout for each in encodings)
        if nominal:
            findings.assumptions.append(
                f"The sign of the phase encoding, or a readout time of {NOMINAL_READOUT} s, is "
                "assumed. This does not affect the distortion correction, but the field's sign or "
                "scale in Hz is nominal."
            )
        field = EstimatedField(nominal=nominal, from_anatomy=True)
        scan = replace(scan, field=field, undistorted=image)
    return findings.added_to(scan)
