"""The steps that a scan gets, as the dry run, the sidecar and the report list them.

Each step is a key of the sidecar's `Steps`. A step that depends on the data is `AUTO` until the
correction has decided on it.
"""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from shard_nipype.constants import LEAST_FOR_PATCHES, LEAST_TO_DENOISE
from shard_nipype.scan import EstimatedField, MeasuredField, Scan
from shard_nipype.settings import Settings

Steps = dict[str, Any]
AUTO = "auto"

FIELDS = {
    "map": "a supplied field map",
    "topup": "a field estimated beforehand with FSL topup",
    "phasediff": "a field map computed from the phase at two echoes",
    "estimated": "a field estimated from b = 0 images with different phase encodings",
}
SCANNER_EFFECTS = {
    "ReceiveField": "Receive-field changes due to motion",
    "SignalDrift": "Signal drift",
    "SliceGains": "Slice intensity changes (spin history)",
    "FrequencyDrift": "Frequency drift",
    "FieldChange": "B0 field changes due to motion",
}
_PRIORS = ("slice_weights", "slice_scales", "voxel_weights")


def planned_steps(scan: Scan, settings: Settings) -> Steps:
    method, schedule, field = settings.method, settings.method.schedule, scan.field
    runs = [x for x in scan.runs if settings.fits_noise or len(x.volumes) >= LEAST_TO_DENOISE]
    runs = [run for run in runs if any(run.bvalues)] or runs
    denoising = "complex" if all(run.phase for run in runs) else "magnitude"
    denoising = denoising if runs and settings.denoise_method != "none" else "none"
    # Eddy currents and frequency drift are estimated by the temporal smoother, with the motion.
    smoothed = method.temporal_filter == "smoother" and not scan.priors.motion
    encoded = any(encoding for run in scan.runs for encoding in run.encodings)
    eddy = smoothed and encoded and any(epoch.eddy_currents for epoch in schedule)
    refinable = isinstance(field, EstimatedField) and any(x.refine_field for x in schedule)
    patches = any(epoch.local_outliers for epoch in schedule)
    source = "none" if field is None else "estimated"
    return {
        "Denoising": denoising,
        "Denoiser": "reconstruction" if settings.fits_noise else "mppca",
        "Unringing": {"none": False, "auto": AUTO, "kellner": True}[settings.unringing_method],
        "Unringed": "slices" if settings.unrings_slices else "shell means",
        "NoiseFloor": denoising == "magnitude" and settings.noise_floor != "off" and AUTO,
        "Field": field.kind if isinstance(field, MeasuredField) else source,
        "FieldRefined": refinable and _has_several_encodings(scan) and AUTO,
        "EddyCurrents": eddy and (method.eddy_currents == "on" or AUTO),
        "ReceiveField": method.receive_field and AUTO,
        "SignalDrift": method.signal_drift and AUTO,
        "SliceGains": any(epoch.slice_gains for epoch in schedule) and AUTO,
        "FrequencyDrift": smoothed
        and method.frequency_drift
        and _has_several_encodings(scan)
        and AUTO,
        "FieldChange": encoded and any(epoch.field_change for epoch in schedule) and AUTO,
        "LocalOutliers": patches and _can_find_patches(scan),
        "SliceLevel": any(x.level == "shot" for x in schedule) and any(x.timed for x in scan.runs),
        "Motion": "fixed" if scan.priors.motion else "estimated",
        "Weights": "fixed" if scan.priors.weights else "estimated",
        "Priors": [name for name in _PRIORS if getattr(scan.priors, name)],
        "Mask": "user" if scan.mask else "data",
        "Start": "rest" if scan.priors.motion else method.start,
        "Regulariser": method.regulariser,
        "LocalPrior": method.adapts,
        "TemporalFilter": method.temporal_filter,
        "Epochs": AUTO if any(epoch.optional for epoch in schedule) else len(schedule),
    }


def _has_several_encodings(scan: Scan) -> bool:
    return len({x and (x.axis, x.sign) for run in scan.runs for x in run.encodings}) > 1


def _can_find_patches(scan: Scan) -> bool:
    runs = [index for index, run in enumerate(scan.runs) for _ in run.volumes]
    counts = Counter(zip(runs, scan.shell_of_volume, strict=True))
    return max(counts.values()) >= LEAST_FOR_PATCHES


def steps_done(planned: Steps, found: Mapping[str, Any]) -> Steps:
    """The planned steps, updated with what was `found` in the data. No `AUTO` may remain."""
    steps = planned | dict(found)
    if undecided := [name for name, value in steps.items() if value == AUTO]:
        raise ValueError(f"no step reported on {undecided}")
    return steps


def step_rows(steps: Steps) -> list[tuple[str, str, bool]]:
    """Each step's name, what becomes of it in plain words, and whether it runs or may run."""
    refined = {False: "", True: ", then refined", AUTO: ", then refined where the data allow"}
    field = FIELDS.get(steps["Field"], "") + refined[steps["FieldRefined"]]
    level = "for every shot" if steps["SliceLevel"] else "for whole volumes only"
    motion = level if steps["Motion"] == "estimated" else "with the poses supplied"
    outliers = "down-weighted" if steps["Weights"] == "estimated" else "weighted as supplied"
    denoised = steps["Denoising"] != "none"
    denoiser = "the reconstruction" if steps.get("Denoiser") == "reconstruction" else "MP-PCA"
    rows = [
        ("Noise", f"reduced by {denoiser} of the {steps['Denoising']} data", denoised),
        ("Noise floor", "removed", steps["Denoising"] == "complex" or steps.get("NoiseFloor")),
        ("Gibbs ringing", "removed", steps["Unringing"]),
        ("Susceptibility distortion", f"corrected with {field}", steps["Field"] != "none"),
        ("Eddy currents", "corrected", steps["EddyCurrents"]),
        *(
            (name, "corrected", steps[key])
            for key, name in SCANNER_EFFECTS.items()
            if steps.get(key)
        ),
        ("Head motion", f"corrected {motion}", True),
        ("Outlier slices", outliers, True),
        ("Local artefacts", "down-weighted", steps["LocalOutliers"]),
        ("Brain mask", "supplied" if steps["Mask"] == "user" else "made from the data", True),
    ]
    return [
        (
            name,
            text + " if the data show the need" * (runs == AUTO) if runs else "not corrected",
            bool(runs),
        )
        for name, text, runs in rows
    ]
