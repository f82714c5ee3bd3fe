"""The JSON files that say how a scan was corrected."""

from importlib.metadata import version
from typing import Any

import numpy as np

from shard_nipype import __version__, finding
from shard_nipype.model.shard import learn_basis
from shard_nipype.outputs.result import Result
from shard_nipype.scan import Scan
from shard_nipype.scanner.eddy import EddyCurrents
from shard_nipype.scanner.terms import TERMS
from shard_nipype.steps import planned_steps, steps_done

FORMAT_VERSION = 1

_LIBRARIES = ("nipype", "nibabel", "numba", "numpy", "scipy")


def record(result: Result) -> dict[str, Any]:
    """What was done, assumed and warned of."""
    scan, epochs = result.acquisition.scan, result.history.epochs
    settings, gains, b0 = result.settings, result.scanner.runs, result.field
    eddy = (result.scanner.term(EddyCurrents) or EddyCurrents()).matrices
    found = {
        "Denoising": _denoising(result),
        **{
            step: any(report.done.get(step) for report in result.reports)
            for step in ("Unringing", "NoiseFloor", "PartialFourier", "LocalPrior")
        },
        "FieldRefined": bool(b0 and b0.refined),
        **{kind.__name__: result.scanner.term(kind) is not None for kind in TERMS},
        "SliceLevel": any(epoch.level == "shot" for epoch in epochs),
        "Epochs": len(epochs),
        "MisalignedVolumes": result.history.misaligned,
    }
    check = result.field_check
    found["Field"] = check.source if check else "none"
    simulation = {"SimulationID": scan.runs[0].simulation_id}
    times = {"RepetitionTime": scan.runs[0].repetition_time, "EchoTime": scan.runs[0].echo_time}
    return {name: value for name, value in (times | simulation).items() if value} | {
        "SkullStripped": False,
        "Series": "model" if result.measured is None else "measured",
        "AnatomicalSpace": scan.anatomy and scan.anatomy.space,
        "Warnings": result.warnings,
        "Findings": list(map(finding.record, result.warnings)),
        "Assumptions": result.assumptions,
        "VolumesPerShell": result.acquisition.volumes_per_shell.tolist(),
        "VoxelSize": scan.runs[0].voxel_sizes.round(4).tolist(),
        "SliceThickness": scan.runs[0].thickness,
        "SliceEncodingDirection": "ijk"[scan.runs[0].slice_axis],
        "SlicesPerShot": max(map(len, scan.runs[0].shots)),
        "Acquisition": _acquisition(scan),
        "RunGains": (gains / gains[0]).tolist(),
        "EddyCurrentMatrix": eddy.get("matrix", np.zeros((4, 3))).tolist(),
        "EddyCurrentTerms": [name.replace("long_term", "lasting") for name in eddy],  # as released
        "FieldCheck": check and check.record,
        "Steps": steps_done(planned_steps(scan, settings), found),
        "Settings": settings.model_dump(mode="json"),
        "PipelineVersions": {"shard-nipype": __version__}
        | {name: version(name) for name in _LIBRARIES},
    }


def _acquisition(scan: Scan) -> dict[str, Any]:
    """The parameters by which the group report compares protocols, over all the runs."""
    runs = scan.runs
    encodings = {encoding for run in runs for encoding in run.encodings if encoding}
    signs = {1: "", -1: "-", 0: " (sign unknown)"}
    return {
        "Matrix": [int(size) for size in runs[0].shape],
        "EchoTime": sorted({run.echo_time for run in runs if run.echo_time}),
        "RepetitionTime": sorted({run.repetition_time for run in runs if run.repetition_time}),
        "PhaseEncoding": sorted({"ijk"[each.axis] + signs[each.sign] for each in encodings}),
        "TotalReadoutTime": sorted({each.readout for each in encodings if each.readout}),
    }


def _denoising(result: Result) -> str:
    """What was done to the runs that could be denoised, above all the diffusion-weighted ones."""
    weighted = {run.image.name for run in result.acquisition.scan.runs if any(run.bvalues)}
    done = [(x.name in weighted, str(x.done.get("Denoising", "none"))) for x in result.reports]
    done = [pair for pair in done if pair[1] != "none"]
    kinds = {kind for counts, kind in done if counts} or {kind for _, kind in done}
    return max(kinds, key=["complex", "magnitude"].index, default="none")


def shard_basis(result: Result) -> dict[str, Any]:
    """For each band ℓ, the singular vectors across shells; the values are per voxel of brain."""
    acquisition, orders = result.acquisition, result.restored.orders
    basis = learn_basis(result.restored, result.mask, acquisition.volumes_per_shell)
    scale = result.scanner.unit / np.sqrt(result.mask.sum() * len(acquisition.directions))
    shells = np.array([shell.bvalue for shell in acquisition.scan.shells])
    bands = []
    for index, vectors in enumerate(basis.components):
        signs = np.sign(np.take_along_axis(vectors, np.abs(vectors).argmax(0)[None], 0))
        bands.append(
            {
                "Order": 2 * index,
                "Shells": shells[np.array(orders) >= 2 * index].tolist(),
                "ShellWeights": basis.shell_weights[index].tolist(),
                "SingularValues": (basis.singular_values[index] * scale).tolist(),
                "Components": (vectors * signs).T.tolist(),
            }
        )
    return {"Bands": bands}


def convergence(result: Result) -> dict[str, Any]:
    epochs = [
        {
            "Level": epoch.level,
            "Residual": epoch.residual,
            "TranslationChange": epoch.translation_change,
            "RotationChange": epoch.rotation_change,
            "OutlierRatio": epoch.outlier_ratio,
        }
        for epoch in result.history.epochs
    ]
    mixtures = [
        mixture
        and {
            "Shell": shell.bvalue,
            "Means": (np.array(mixture.means) + np.log(result.scanner.unit)).tolist(),
            "Sigmas": mixture.sigmas,
            "Shares": mixture.shares,
        }
        for shell, mixture in zip(
            result.acquisition.scan.shells, result.weights.mixtures, strict=True
        )
    ]
    return {"Epochs": epochs, "Mixtures": mixtures}
