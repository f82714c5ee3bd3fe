"""Scores a correction against a simulation's truth."""

from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from shard_nipype.arguments import as_path
from shard_nipype.errors import InputError
from shard_nipype.io.gradients import read_gradients
from shard_nipype.io.images import read_image
from shard_nipype.io.text import read_json
from shard_nipype.outputs.status import read_statuses
from shard_nipype.simulation.derived_head import DerivedHead
from shard_nipype.simulation.measures import (
    crossings_kept,
    diffusion_measures,
    lesion_contrast,
    rmse,
    without_smooth_gain,
)
from shard_nipype.simulation.motion import moved, transforms
from shard_nipype.simulation.phantom import Phantom
from shard_nipype.simulation.recording import Head
from shard_nipype.simulation.shots_table import ShotsTable, read_runs

_SERIES = "_desc-preproc_dwi"
_SHOTS = "_desc-shots_timeseries.tsv"
_NEAR_LESION = 4  # voxels
Figures = dict[str, float | None]


def score(case: Path, out: Path) -> dict[str, Any]:
    """Measure how well the derivatives in the folder `out` recover the simulation in `case`.

    Returns a dictionary with these figures as means over the corrected scans, and under "scans"
    for each of them:

    - `translation_mm`, `rotation_degrees`: the RMSE per axis over the shots that hold brain, at
      the brain's centre, without the one rigid offset between reconstruction and truth.
    - `signal_percent`, `uncorrected_percent`: the RMSE in the brain of the corrected and of the
      acquired series, in percent of the mean b=0 signal.
    - `dropouts_rejected`, `clean_rejected`, `blotched_rejected`: the share of such shots that
      were weighted less than a half, or None where there are no such shots.
    - `white_fa_bias_percent`, and likewise for `grey`, `md` and `mk`: the error of the tissue's
      mean FA, mean diffusivity or mean kurtosis, in percent of the true mean. None where the
      gradients do not determine it, or the head has no tissue labels.
    - `crossings_kept`, `lesion_contrast_kept`: 1 where nothing is lost of white matter's signal
      beyond a tensor's shape in the highest shell, and of the lesions' contrast in mean
      diffusivity. The second is None unless the head is `detailed`.

    Where a receive field was simulated, one smooth gain for all volumes is divided out first.
    "missing" names the runs that no derivative covers.
    """
    case, out = as_path("case", case), as_path("out", out)
    summaries = sorted(case.glob("truth/sub-*/truth.json"))
    if not summaries:
        raise InputError(case, "holds no truth", "Give a folder that `shard simulate` wrote.")
    scans, missing = {}, []
    for path in summaries:
        summary = read_json(path)
        covered, recorded = [], read_statuses(out, {path.parent.name.removeprefix("sub-")})
        for series in sorted(out.glob(f"{path.parent.name}/dwi/*{_SERIES}.nii.gz")):
            name = series.name.removesuffix(f"{_SERIES}.nii.gz")
            if "_space-" in name:
                continue  # the same scan on another grid
            if recorded and not any(s.name == name and s.state == "done" for s in recorded):
                continue  # superseded, or older than a failed attempt
            _check_same_simulation(series.with_name(f"{name}{_SERIES}.json"), summary, case)
            runs = _runs_of(name, summary["runs"], series)
            scans[name] = _score_scan(series.with_name(name), path.parent, summary, runs)
            covered += runs
        missing += [run["name"] for run in summary["runs"] if run not in covered]
    if not scans:
        raise InputError(
            out, f"holds no corrected series of {case}", "Give the output folder of `shard-bids`."
        )
    figures = list(scans.values())
    means = {key: _mean([f[key] for f in figures if f[key] is not None]) for key in figures[0]}
    return {**means, "scans": scans, "missing": missing}


def _check_same_simulation(sidecar: Path, summary: dict[str, Any], case: Path) -> None:
    """Another seed gives files of the same names and shapes, and so would get a wrong score."""
    found = read_json(sidecar).get("SimulationID") if sidecar.exists() else None
    if found and found != summary.get("simulation_id", found):
        cause = f"was made from a simulation with another seed or other options than {case}"
        raise InputError(sidecar, cause, f"Correct {case / 'bids'}, and score that output.")


def _runs_of(name: str, runs: list[dict[str, Any]], series: Path) -> list[dict[str, Any]]:
    """The simulated runs that have all of a scan's entities."""
    entities = set(name.split("_")) - {"part-mag"}
    if matching := [run for run in runs if entities <= set(run["name"].split("_"))]:
        return matching
    raise InputError(series, "matches no simulated run", "Score the output of this simulation.")


def _score_scan(
    stem: Path, truth: Path, summary: dict[str, Any], runs: list[dict[str, Any]]
) -> Figures:
    true = read_runs(*(truth / f"{run['name']}_shots.tsv" for run in runs))
    found = read_runs(Path(f"{stem}{_SHOTS}"))
    rows = _matching_rows(true, found, Path(f"{stem}{_SHOTS}"))
    offset, translation, rotation = pose_errors(
        true.poses[true.brain], found.poses[rows[true.brain]], np.array(summary["centre"])
    )
    error, biases = _signal_errors(stem, truth, offset, true.volumes[-1] + 1)
    uncorrected = np.sqrt(np.mean([run["uncorrected_rmse"] ** 2 for run in runs]))
    rejected = found.rejected[rows]
    return {
        "translation_mm": translation,
        "rotation_degrees": rotation,
        "signal_percent": 100 * error / summary["mean_b0"],
        "uncorrected_percent": float(100 * uncorrected / summary["mean_b0"]),
        "dropouts_rejected": _mean(rejected[true.brain & true.rejected]),
        "clean_rejected": _mean(rejected[true.brain & ~true.rejected & ~true.blotched]),
        "blotched_rejected": _mean(rejected[true.brain & true.blotched]),
        **biases,
    }


def _load_head(truth: Path) -> Head:
    derived = (truth / "derived.npz").exists()
    path = truth / ("derived.npz" if derived else "phantom.npz")
    try:
        return DerivedHead.load(path) if derived else Phantom.load(path)
    except (OSError, ValueError, KeyError, EOFError, BadZipFile) as error:
        raise InputError(path, f"cannot be read ({error})", "Simulate the case again.") from None


def _matching_rows(true: ShotsTable, found: ShotsTable, path: Path) -> np.ndarray:
    """For each true shot, the row that holds its middle slice: shots may be grouped otherwise."""
    row_of = {
        (volume, index): row
        for row, (volume, slices) in enumerate(zip(found.volumes, found.slices, strict=True))
        for index in slices
    }
    shots = list(zip(true.volumes, true.slices, strict=True))
    if set(row_of) != {(volume, index) for volume, slices in shots for index in slices}:
        cause = (
            f"lists {len(row_of)} slices, which are not the {sum(map(len, true.slices))} simulated"
        )
        raise InputError(path, cause, "Score the output of this simulation.")
    return np.array([row_of[volume, slices[len(slices) // 2]] for volume, slices in shots])


def pose_errors(
    true: np.ndarray, found: np.ndarray, centre: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """The offset from the truth's frame to the reconstruction's, and the RMSE in mm and degrees."""
    offsets = transforms(found) @ transforms(-true)
    rotations = Rotation.from_matrix(offsets[:, :3, :3])
    centres = offsets[:, :3, :3] @ centre + offsets[:, :3, 3]
    offset = np.eye(4)
    offset[:3, :3] = rotations.mean().as_matrix()
    offset[:3, 3] = centres.mean(axis=0) - offset[:3, :3] @ centre
    angles = (rotations.mean().inv() * rotations).as_rotvec(degrees=True)
    return offset, float(np.sqrt(centres.var(axis=0).mean())), float(np.sqrt(np.mean(angles**2)))


def _signal_errors(
    stem: Path, truth: Path, offset: np.ndarray, volumes: int
) -> tuple[float, Figures]:
    """The RMSE and the biases.

    The truth is evaluated in the reconstruction's frame, so neither is resampled.
    """
    head, path = _load_head(truth), Path(f"{stem}{_SERIES}.nii.gz")
    series, affine = read_image(path)
    table = Path(f"{stem}{_SERIES}.bval"), Path(f"{stem}{_SERIES}.bvec")
    bvalues, directions = read_gradients(*table, affine, b0_threshold=0)
    if series.shape[3:] != (volumes,) or len(bvalues) != volumes:
        cause = f"does not hold the {volumes} volumes that were simulated"
        raise InputError(path, cause, "Score the output of this simulation.")
    grid = np.moveaxis(np.indices(series.shape[:3]), 0, -1)
    points = moved(np.linalg.inv(offset) @ affine, grid)
    brain = head.brain(points)
    inside, found, directions = points[brain], series[brain].T, directions @ offset[:3, :3]
    true = np.stack([head.signal(inside, *row) for row in zip(bvalues, directions, strict=True)])
    if (truth / f"{truth.name}_receivefield.nii.gz").exists():
        found = without_smooth_gain(found, true, inside)
    tissues = head.tissues(inside) if isinstance(head, Phantom) else {}
    biases: Figures = {}
    for tissue in ("white", "grey"):
        voxels = np.flatnonzero(tissues.get(tissue, []))
        got, wanted = (diffusion_measures(s[:, voxels], bvalues, directions) for s in (found, true))
        for name in ("fa", "md", "mk"):
            bias = (
                float(100 * (got[name].mean() / wanted[name].mean() - 1)) if name in got else None
            )
            biases[f"{tissue}_{name}_bias_percent"] = bias
    white = tissues.get("white", np.zeros(len(inside), bool))
    kept = crossings_kept(found[:, white], true[:, white], bvalues, directions)
    biases |= {"crossings_kept": kept, "lesion_contrast_kept": None}
    if isinstance(head, Phantom) and len(head.lesions):
        distances = KDTree(head.lesions).query(inside)[0] / (2 * head.spacing)
        near = distances < _NEAR_LESION
        got, wanted = (diffusion_measures(s[:, near], bvalues, directions) for s in (found, true))
        if "md" in got:
            kept, whole = (
                lesion_contrast(x["md"], distances[near], white[near]) for x in (got, wanted)
            )
            biases["lesion_contrast_kept"] = kept / whole
    return rmse(found, true), biases


def _mean(values: Any) -> float | None:
    return float(np.mean(values)) if len(values) else None
