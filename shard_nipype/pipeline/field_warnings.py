"""What the search for a B0 field has to say."""

from collections.abc import Sequence
from pathlib import Path

from shard_nipype.finding import Finding
from shard_nipype.scan import Scan
from shard_nipype.scanner.field_check import Trial


def not_a_field(name: str, median: float) -> Finding:
    return Finding(
        "field-is-image",
        "check",
        f"{name} is not applied: it looks like an image of the head, not a field (it would be "
        f"{median:.3g} Hz in the brain). Give the field map itself.",
    )


def folds(name: str, share: float) -> Finding:
    return Finding(
        "field-folds",
        "check",
        f"{name} is not applied: it would fold {share:.0%} of the brain over, which no head's "
        "field does. Check that it is a field map, its units or echo times, and TotalReadoutTime.",
    )


def contradicted(name: str, against: str, trial: Trial) -> Finding:
    if trial.reversed:
        cause = (
            f"The opposite sign leaves {trial.left(-1):.0%}, so the sign of PhaseEncodingDirection "
            "or of the field is probably wrong, or its echo times are swapped."
        )
    else:
        cause = (
            "Check the field's units or echo times, PhaseEncodingDirection and TotalReadoutTime; "
            "that the scan is not already corrected; and that any magnitude image is undistorted."
        )
    return Finding(
        "field-contradicted",
        "check",
        f"{name} is not applied, because unwarping makes the scan worse: its misfit with "
        f"{against} becomes {trial.left():.0%} of that without a field. {cause}",
    )


def wrong_scale(name: str, against: str, multiple: float) -> Finding:
    return Finding(
        "field-scale",
        "check",
        f"{name} is applied, but {multiple:g} times that field agrees far better with {against}. "
        "Check TotalReadoutTime, which must allow for parallel imaging, and the field's units or "
        "echo times.",
    )


def constant_removed(name: str, hz: float) -> Finding:
    return Finding(
        "field-constant",
        "note",
        f"{name} seems to be off by a constant {hz:+.0f} Hz, which would only move the head. That "
        "constant is taken out.",
    )


def uncovered(name: str, share: float) -> Finding:
    return Finding(
        "field-incomplete",
        "check",
        f"{name} does not cover {share:.0%} of the brain. There the field is only continued from "
        "the rest, and distortion remains. Add b=0 volumes with the opposite phase encoding, or "
        "pass --field-from-anat.",
    )


def completed(name: str, share: float, evidence: str) -> Finding:
    return Finding(
        "field-completed",
        "note",
        f"{name} misses {share:.0%} of the brain, where the field is estimated from {evidence}.",
    )


def borrowed(scan: Scan, runs: Sequence[int]) -> Finding:
    return Finding(
        "field-borrowed",
        "check",
        f"{scan.names_of(runs)}: there is no usable field of their own, so the field of other runs "
        "is applied. Check the distortion correction in the report, or pass --separate-all-dwis.",
    )


def from_anatomy(image: Path) -> Finding:
    return Finding(
        "field-from-anatomy",
        "note",
        f"The B0 field is estimated from {image.name}, which is less sure than a measured field. "
        "Expect about half of the distortion to remain, most of it near the sinuses and the ears.",
    )


def no_distortion(image: Path) -> Finding:
    return Finding(
        "field-not-found",
        "note",
        f"Compared with {image.name}, the scan is displaced no more along its phase encoding than "
        "across it, so no field is applied. If it looks distorted, check PhaseEncodingDirection.",
    )


def anatomy_unaligned(image: Path, agreement: float) -> Finding:
    return Finding(
        "field-anatomy-unaligned",
        "check",
        f"{image.name} could not be aligned with the scan (agreement {agreement:.2f}), so it says "
        "nothing of the B0 field. Check that it shows the same head, or name another with --anat.",
    )
