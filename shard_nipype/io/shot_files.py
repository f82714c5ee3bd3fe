"""Tables of poses and of weights, with a row per shot or per volume.

A scan's `_desc-shots_timeseries.tsv` is both.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from shard_nipype.errors import InputError
from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.geometry.poses import exp_twist, log_pose
from shard_nipype.io.records import read_record, write_record
from shard_nipype.io.text import read_text
from shard_nipype.io.tsv import EXACT, Table, TsvFile, write_table
from shard_nipype.outliers.mixture import Mixture
from shard_nipype.outliers.weights import Weights

TWIST_COLUMNS = ("t_x", "t_y", "t_z", "r_x", "r_y", "r_z")


@dataclass(frozen=True)
class OutlierModel:
    """Per shell, in units of the brain's mean in the lowest one."""

    mixtures: tuple[Mixture | None, ...]


def shot_columns(acquisition: Acquisition) -> Table:
    names = {slices: ",".join(map(str, slices)) for slices in set(acquisition.slices_of_shot)}
    return {
        "volume": acquisition.volume_of_shot.tolist(),
        "slices": [names[slices] for slices in acquisition.slices_of_shot],
        "run": acquisition.run_of_shot.tolist(),
    }


def pose_columns(poses: np.ndarray) -> Table:
    return dict(zip(TWIST_COLUMNS, log_pose(poses).T, strict=True))


def write_poses(path: Path, acquisition: Acquisition, poses: np.ndarray) -> str:
    write_table(path, shot_columns(acquisition) | pose_columns(poses), EXACT)
    return str(path)


def poses_in(table: TsvFile) -> np.ndarray:
    twists = np.column_stack([table.numbers(name) for name in TWIST_COLUMNS])
    if np.linalg.norm(twists[:, 3:], axis=1).max() > np.pi:
        raise InputError(table.path, "has rotations of over π", "Give r_x, r_y and r_z in radians.")
    return exp_twist(twists)


def read_poses(path: Path | str, acquisition: Acquisition) -> np.ndarray:
    table = _table(path)
    return poses_in(table)[_row_of_shot(table, acquisition)]


def write_weights(path: Path, acquisition: Acquisition, weights: Weights) -> str:
    """The table, and the mixtures in its sidecar."""
    columns: Table = {
        "weight": weights.shots,
        "residual": weights.residuals,
        "local_outlier_fraction": weights.lost,
    }
    write_table(path, shot_columns(acquisition) | columns, EXACT)
    write_record(path.with_suffix(".json"), OutlierModel(weights.mixtures))
    return str(path)


def weights_in(table: TsvFile) -> np.ndarray:
    weights = table.numbers("weight")
    if weights.min() < 0 or not 0 < weights.max() <= 1:
        cause = f"its weights run from {weights.min():g} to {weights.max():g}"
        raise InputError(table.path, cause, "Give weights from 0 to 1, not all of them 0.")
    return weights


def read_weights(path: Path | str, acquisition: Acquisition) -> Weights:
    table = _table(path)
    rows = _row_of_shot(table, acquisition)
    weights = Weights.initial(acquisition, weights_in(table)[rows])
    sidecar = table.path.with_suffix(".json")
    if not sidecar.is_file() or b'"Mixtures"' not in sidecar.read_bytes():
        return weights
    model = read_record(sidecar, OutlierModel)
    return replace(
        weights,
        residuals=table.numbers("residual", complete=False)[rows],
        lost=table.numbers("local_outlier_fraction", complete=False)[rows],
        mixtures=model.mixtures,
    )


def _table(path: Path | str) -> TsvFile:
    """Every step of an epoch reads the same few tables, so each is parsed once."""
    return _parsed(Path(path), read_text(Path(path)))


@lru_cache(maxsize=4)
def _parsed(path: Path, content: str) -> TsvFile:
    return TsvFile(path)


def _row_of_shot(table: TsvFile, acquisition: Acquisition) -> np.ndarray:
    """By volume and slice where the table names them, and otherwise by its number of rows."""
    volumes, count = acquisition.volume_of_shot, len(acquisition.directions)
    remedy = "Give a row for each shot in time order, or for each volume, of this series."
    if "slices" in table and "volume" in table:
        ours = shot_columns(acquisition)["slices"]
        if table.text("slices") == ours and np.array_equal(table.numbers("volume"), volumes):
            return np.arange(table.rows)
        named = zip(table.numbers("volume").tolist(), table.text("slices"), strict=True)
        rows = {(v, n.strip()): row for row, (v, own) in enumerate(named) for n in own.split(",")}
        slices = zip(volumes.tolist(), acquisition.slices_of_shot, strict=True)
        wanted = [(volume, str(own[0])) for volume, own in slices]
        size = sum(map(len, acquisition.slices_of_shot))
        if len(rows) != size or not rows.keys() >= set(wanted):
            cause = f"lists {len(rows)} slices, but the {count} volumes of the series have {size}"
            raise InputError(table.path, cause, remedy)
        return np.array([rows[key] for key in wanted])
    expected = np.arange(count) if table.rows == count else volumes
    if (
        "volume" in table
        and table.rows == len(expected)
        and any(table.numbers("volume") != expected)
    ):
        raise InputError(table.path, "its column volume does not count up from 0", remedy)
    if table.rows == count:
        return volumes
    if table.rows != len(volumes):
        cause = f"has {table.rows} rows, for {count} volumes and {len(volumes)} shots"
        raise InputError(table.path, cause, remedy)
    if not all(run.timed for run in acquisition.scan.runs):
        cause = "has a row for each shot, but the shots' order in time is unknown"
        raise InputError(table.path, cause, "Give SliceTiming, or the columns volume and slices.")
    return np.arange(table.rows)
