"""Small simulated scans, corrected and scored in memory, for `ablation.py` and `sensitivity.py`."""

import json
from dataclasses import dataclass, replace
from types import SimpleNamespace
from unittest import mock

import numpy as np

from shard_nipype import load_settings
from shard_nipype.geometry.poses import log_pose
from shard_nipype.pipeline import table
from shard_nipype.pipeline.loading import given_values
from shard_nipype.pipeline.step import run_in_memory
from shard_nipype.planning.plan import plan_dataset
from shard_nipype.simulation.dataset import Simulation, simulate_dataset
from shard_nipype.simulation.measures import diffusion_measures, rmse, without_smooth_gain
from shard_nipype.simulation.motion import moved
from shard_nipype.simulation.phantom import Phantom
from shard_nipype.simulation.protocols import PROTOCOLS, Protocol
from shard_nipype.simulation.score import pose_errors
from shard_nipype.simulation.shots_table import read_runs
from shard_nipype.simulation.spec import EFFECTS

ERRORS = ("mm", "degrees", "signal", "fa")


@dataclass(frozen=True)
class Case:
    protocol: Protocol
    options: dict  # of `Simulation`
    dark_b0: bool = False  # one shot of the first volume loses half its signal


_TWO_SHELLS = replace(
    PROTOCOLS["micro"],
    shape=(26, 28, 20),
    voxel=3.0,
    thickness=4.0,
    shells=((0, 3), (700, 12), (1500, 13)),
)
_ONE_B0 = replace(_TWO_SHELLS, shells=((0, 1), (1000, 18)))
_NO_SHELLS = replace(PROTOCOLS["ramp"], shells=((0, 3), (2000, 30)))
_SCANNER = tuple(name for name in EFFECTS if name != "sum-of-squares")
CASES = {
    "dropouts": Case(_TWO_SHELLS, {"motion": "severe", "blotches": True}),
    "turn": Case(_ONE_B0, {"motion": "mild", "turn": 40}, dark_b0=True),
    "scanner": Case(
        _TWO_SHELLS, {"motion": "strong", "distortion": "interleaved", "effects": _SCANNER}
    ),
    "no shells": Case(_NO_SHELLS, {"motion": "strong"}),
    "no field map": Case(_TWO_SHELLS, {"distortion": "interleaved", "fieldmap": False}),
    "two runs": Case(_TWO_SHELLS, {"distortion": "runs", "snr": 20}),
}


class Results(dict):
    """Results by name, each stored as it comes, so that a benchmark can be stopped and resumed."""

    def __init__(self, path):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
        super().__init__(map(json.loads, path.read_text().splitlines()))
        self.path = path

    def __setitem__(self, name, result):
        super().__setitem__(name, result)
        with self.path.open("a") as file:
            print(json.dumps([name, result]), file=file)


def simulated(folder, name, case, seed=1):
    """The folder of a case, which is simulated once."""
    path = folder / f"{name.replace(' ', '-')}-{seed}"
    if not path.exists():
        with mock.patch.dict(PROTOCOLS, micro=case.protocol):
            simulate_dataset(path, Simulation("micro", seed=seed, **case.options))
    return path


def settings_of(**method):
    """With these changes to the default method. The noise floor and the ringing stay in."""
    return load_settings(denoise_method="none", unringing_method="none", method=method)


def loaded(scan, settings):
    """The values after the table's first step."""
    keep = "scan", "runs", "phases", "pixel_weights"
    return run_in_memory(
        table.correction(scan, settings)[:1], given_values(scan), settings, keep=keep
    )


def corrected(values, settings, threads=1):
    """From those, the values after its last fit."""
    steps = table.correction(values["scan"], settings)[1:]
    keep = "acquisition", "poses", "mask", "scanner", "coefficients", "history"
    return SimpleNamespace(**run_in_memory(steps, values, settings, keep=keep, threads=threads))


def errors_on(path, case, **method):
    """As `shard score` has them, and FA's mean absolute error. `terms` are the scanner's."""
    settings = settings_of(**method)
    (scan,) = plan_dataset(path / "bids", settings).scans
    values = loaded(scan, settings)
    if case.dark_b0:
        values["runs"][0][0, [8, 18]] *= 0.5
    state = corrected(values, settings)
    truth, grid = path / "truth" / "sub-01", state.acquisition.grid
    summary = json.loads((truth / "truth.json").read_text())
    names = [run.image.name.partition("_dwi")[0] for run in scan.runs]
    true = read_runs(*(truth / f"{name}_shots.tsv" for name in names))
    offset, mm, degrees = pose_errors(
        true.poses[true.brain], log_pose(state.poses)[true.brain], summary["centre"]
    )
    head = Phantom.load(truth / "phantom.npz")
    points = moved(np.linalg.inv(offset), grid.points(np.ones(grid.shape, bool)))
    brain, bvalues, directions = head.brain(points), scan.bvalues, scan.directions @ offset[:3, :3]
    gradients = zip(bvalues, directions, strict=True)
    wanted = np.stack([head.signal(points[brain], b, g) for b, g in gradients])
    images = state.coefficients.images.reshape(-1, len(points))[:, brain]
    found = state.coefficients.basis(scan) @ images * np.float32(state.scanner.unit)
    if (truth / "sub-01_receivefield.nii.gz").exists():
        found = without_smooth_gain(found, wanted, points[brain])
    low = bvalues <= 1200
    fa = [diffusion_measures(x[low], bvalues[low], directions[low])["fa"] for x in (found, wanted)]
    parts = (item for term in state.scanner.terms for item in vars(term).items())
    return {
        "mm": mm,
        "degrees": degrees,
        "signal": 100 * rmse(found, wanted) / summary["mean_b0"],
        "fa": float(np.abs(fa[0] - fa[1]).mean()),
        "epochs": len(state.history.epochs),
        "terms": [name for name, x in parts if x is not None and any(map(np.any, x))],
    }
