"""The steps that a scan gets, as the dry run, the sidecar and the report list them.

Each step is a key of the sidecar's `Steps`. A step that depends on the data is `AUTO` until the
correction has decided on it.
"""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from shard_nipype.constants import LEAST_FOR_PATCHES, LEAST_TO_DENOISE
from shard_nipype.scan import EstimatedField, MeasuredField, Scan
from shard_nipype.scanner.terms import TERMS
from shard_nipype.settings import Settings

Steps = dict[str, Any]
AUTO = "auto"

FIELDS = {
    "map": "a supplied field map",
    "topup": "a field estimated beforehand with FSL topup",
    "phasediff": "a field map computed from the phase at two echoes",
    "estimated": "a field estimated from b = 0 images with different phase encodings",
    "anatomy": "a field estimated from the anatomical image, less sure than a measured one",
}
# Besides eddy currents, which are named even where they are not corrected.
SCANNER_EFFECTS = {kind.__name__: kind.description.title for kind in TERMS[1:]}
_PRIORS = ("slice_weights", "slice_scales", "voxel_weights")


def planned_steps(scan: Scan, settings: Settings) -> Steps:
    method, schedule, field = settings.method, settings.method.schedule, scan.field
    runs = [x for x in scan.runs if settings.fits_noise or len(x.volumes) >= LEAST_TO_DENOISE]
    runs = [run for run in runs if any(run.bvalues)] or runs
    denoising = "complex" if all(run.phase for run in runs) else "magnitude"
    denoising = denoising if runs and settings.denoise_method != "none" else "none"
    refinable = isinstance(field, EstimatedField) and any(x.refine_field for x in schedule)
    patches = any(epoch.local_outliers for epoch in schedule)
    source = "none" if field is None else "estimated"
    source = "anatomy" if isinstance(field, EstimatedField) and field.from_anatomy else source
    return {
        "Denoising": denoising,
        "Denoiser": "reconstruction" if settings.fits_noise else "mppca",
        "Unringing": {"none": False, "auto": AUTO, "kellner": True}[settings.unringing_method],
        "Unringed": "slices" if settings.unrings_slices else "shell means",
        "NoiseFloor": denoising == "magnitude" and settings.noise_floor != "off" and AUTO,
        "Field": field.kind if isinstance(field, MeasuredField) else source,
        "FieldRefined": refinable and _has_several_encodings(scan) and AUTO,
        **{
            kind.__name__: any(kind.is_due(scan, epoch, method) for epoch in schedule)
            and (kind.is_forced(method) or AUTO)
            for kind in TERMS
        },
        "LocalOutliers": patches and _can_find_patches(scan),
        "SliceLevel": any(x.level == "shot" for x in schedule) and any(x.timed for x in scan.runs),
        "Motion": "fixed" if scan.supplied.motion else "estimated",
        "Weights": "fixed" if scan.supplied.weights else "estimated",
        "Priors": [name for name in _PRIORS if getattr(scan.supplied, name)],
        "Mask": "user" if scan.mask else "data",
        "Start": "rest" if scan.supplied.motion else method.start,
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
