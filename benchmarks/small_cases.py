"""Small simulated scans, corrected and scored in memory, by a package whose source may be edited.

`ablation.py` and `sensitivity.py` use this. The package is imported anew for each edit, so it is
imported inside the functions here.
"""

import importlib
import json
import re
import sys
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib.machinery import SourceFileLoader
from pathlib import Path
from unittest import mock

import numpy as np

import shard_nipype
from shard_nipype.simulation.dataset import Simulation, simulate_dataset
from shard_nipype.simulation.measures import diffusion_measures, rmse, without_smooth_gain
from shard_nipype.simulation.motion import moved
from shard_nipype.simulation.phantom import Phantom
from shard_nipype.simulation.protocols import PROTOCOLS, Protocol
from shard_nipype.simulation.score import pose_errors
from shard_nipype.simulation.shots_table import read_runs
from shard_nipype.simulation.spec import EFFECTS

PACKAGE = Path(shard_nipype.__file__).parent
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


@contextmanager
def edited(sources):
    """Within this, the package is imported from `sources`, a text for some of its files."""
    texts = {str(PACKAGE / name): text for name, text in sources.items()}
    usual = SourceFileLoader.get_code

    def get_code(loader, name):
        if loader.path in texts:
            return compile(texts[loader.path], loader.path, "exec")
        return usual(loader, name)

    def forget():
        for name in list(sys.modules):
            if re.match(r"left_out$|shard_nipype\.(?!kernels)", name):
                del sys.modules[name]

    forget()
    try:
        with mock.patch.object(SourceFileLoader, "get_code", get_code):
            yield
    finally:
        forget()


def simulated(folder, name, case, seed=1):
    """The folder of a case, which is simulated once."""
    path = folder / f"{name.replace(' ', '-')}-{seed}"
    if not path.exists():
        with mock.patch.dict(PROTOCOLS, micro=case.protocol):
            simulate_dataset(path, Simulation("micro", seed=seed, **case.options))
    return path


def loaded(path, case):
    """A case's scan, its runs' values, and its field map if it has one."""
    from shard_nipype.io.config import load_settings
    from shard_nipype.io.field_import import load_field
    from shard_nipype.io.images import read_series
    from shard_nipype.planning.plan import plan_dataset
    from shard_nipype.scan import MeasuredField

    (scan,) = plan_dataset(path / "bids", load_settings()).scans
    values = [np.array(read_series(run)) for run in scan.runs]
    if case.dark_b0:
        values[0][0, [8, 18]] *= 0.5
    return scan, values, load_field(scan.field) if isinstance(scan.field, MeasuredField) else None


def started(scan, values, b0, method, weights=None):
    """The correction before its first epoch."""
    from shard_nipype.model.slices import Series
    from shard_nipype.motion.filtering import Motion
    from shard_nipype.motion.start import find_start
    from shard_nipype.outliers.weights import Weights
    from shard_nipype.pipeline.epochs import Correction
    from shard_nipype.preprocessing.steps import Report, measure_noise
    from shard_nipype.scan import EstimatedField
    from shard_nipype.scanner.b0 import field_from_encodings
    from shard_nipype.scanner.eddy import EddyCurrents
    from shard_nipype.scanner.gains import calibrated

    noise = [measure_noise(x, plain(method), Report(""), has_phase=False) for x in values]
    start = find_start(scan, values, noise=noise, search=method.start == "search")
    acquisition, poses = start.acquisition, start.poses
    raw = Series.of(acquisition, values, weights)
    if isinstance(scan.field, EstimatedField):
        b0, poses = field_from_encodings(calibrated(raw, start.gains), poses, start.mask, [])
    motion = Motion(poses, b0 and b0.placed(acquisition, poses), EddyCurrents())
    return Correction(raw, method, motion, Weights.initial(acquisition), start.mask, start.gains)


def plain(method):
    """Settings that leave the noise floor and the ringing in."""
    from shard_nipype.settings import Settings

    changes = {"denoise_method": "none", "unringing_method": "none", "method": method}
    return Settings().model_copy(update=changes)


def default_method(**changes):
    default = importlib.import_module("shard_nipype.method").DEFAULT
    return type(default)(**default.model_dump() | changes)


def errors_of(state, path):
    """As `shard score` has them, and FA's mean absolute error. `terms` are the scanner's."""
    from shard_nipype.geometry.poses import log_pose

    acquisition, truth = state.raw.acquisition, path / "truth" / "sub-01"
    scan, summary = acquisition.scan, json.loads((truth / "truth.json").read_text())
    names = [run.image.name.partition("_dwi")[0] for run in scan.runs]
    true = read_runs(*(truth / f"{name}_shots.tsv" for name in names))
    offset, mm, degrees = pose_errors(
        true.poses[true.brain], log_pose(state.motion.poses)[true.brain], summary["centre"]
    )
    head, grid = Phantom.load(truth / "phantom.npz"), acquisition.grid
    points = moved(np.linalg.inv(offset), grid.points(np.ones(grid.shape, bool)))
    brain, table = head.brain(points), (scan.bvalues, scan.directions @ offset[:3, :3])
    wanted = np.stack([head.signal(points[brain], *row) for row in zip(*table, strict=True)])
    fit = state.restored(plain(state.method)).fit
    images = fit.images.reshape(-1, len(points))[:, brain]
    found = fit.basis(scan) @ images * np.float32(state.gains.unit)
    if (truth / "sub-01_receivefield.nii.gz").exists():
        found = without_smooth_gain(found, wanted, points[brain])
    low = scan.bvalues <= 1200
    fa = [diffusion_measures(x[low], *(y[low] for y in table))["fa"] for x in (found, wanted)]
    terms = vars(state.gains) | vars(state.motion.eddy) | {"runs": None}
    return {
        "mm": mm,
        "degrees": degrees,
        "signal": 100 * rmse(found, wanted) / summary["mean_b0"],
        "fa": float(np.abs(fa[0] - fa[1]).mean()),
        "epochs": len(state.history.epochs),
        "terms": [name for name, x in terms.items() if x is not None and np.any(x[0])],
    }
