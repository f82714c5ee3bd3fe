"""How much the head moved."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec

from shard_nipype.errors import InputError
from shard_nipype.geometry.smooth_image import transformed
from shard_nipype.interfaces.base import StepInputSpec, StepInterface
from shard_nipype.interfaces.scan_step import file_of
from shard_nipype.io.records import write_record
from shard_nipype.io.scan_files import read_acquisition
from shard_nipype.io.shot_files import poses_in, weights_in
from shard_nipype.io.stack_images import read_mask
from shard_nipype.io.tsv import TsvFile, write_table
from shard_nipype.quality.metrics import summarise_motion


class MotionMetricsInputSpec(StepInputSpec):
    poses_file = File(
        exists=True,
        mandatory=True,
        desc="TSV of t_x … r_z in time order; without a `volume` column, each row is a volume",
    )
    weights_file = file_of("weights", "those in `poses_file`, or else 1")
    mask_file = file_of("mask", "displacements are measured at the world's origin")
    acquisition_file = file_of(
        "acquisition", "the table has no b-values, and `mask_file` gives the centre"
    )


class MotionMetricsOutputSpec(TraitedSpec):
    metrics_file = File(exists=True, desc="JSON: the paper's three metrics, mean_fd and max_fd")
    confounds_file = File(exists=True, desc="TSV with a row per volume, with QSIPrep's names")


class MotionMetrics(StepInterface):
    """Compute the paper's motion metrics, and Power's framewise displacement.

    `translation_metric` (mm²) and `rotation_metric` (rad²) are mean squared steps between poses,
    and `outlier_ratio` is one minus the mean weight. `mean_fd` and `max_fd` are in mm.

    References
    ----------
    Christiaens et al., Scattered slice SHARD reconstruction for motion correction in multi-shell
    diffusion MRI. NeuroImage 225 (2021), 117437. doi:10.1016/j.neuroimage.2020.117437

    Examples
    --------
    >>> import json
    >>> rows = ["t_x t_y t_z r_x r_y r_z", "0 0 0 0 0 0", "3 0 -1 0 0 0"]
    >>> _ = Path("two.tsv").write_text("\\n".join(rows).replace(" ", "\\t"))
    >>> outputs = MotionMetrics(poses_file="two.tsv").run().outputs
    >>> json.loads(Path(outputs.metrics_file).read_text())["mean_fd"]
    4.0
    """

    input_spec = MotionMetricsInputSpec
    output_spec = MotionMetricsOutputSpec

    def run_step(self, folder: Path) -> dict[str, Any]:
        table = TsvFile(self.inputs.poses_file)
        poses, volumes = poses_in(table), np.arange(table.rows)
        if "volume" in table:
            steps = np.diff(table.numbers("volume"))
            if (steps < 0).any():
                raise InputError(table.path, "is not in time order", "Sort it by volume and time.")
            volumes = np.cumsum([0, *(steps > 0)])
        runs = table.numbers("run") if "run" in table else np.zeros(table.rows)
        path = self.optional("acquisition_file")
        acquisition = read_acquisition(path) if path else None
        centre = acquisition.pivot.centre if acquisition else self._centre()
        metrics, confounds = summarise_motion(
            poses,
            self._weights(table, volumes),
            volumes=volumes,
            runs=runs,
            centre=centre,
            bvalues=acquisition.scan.bvalues if acquisition else None,
        )
        write_table(folder / "confounds.tsv", confounds)
        return {
            "metrics_file": write_record(folder / "metrics.json", metrics),
            "confounds_file": folder / "confounds.tsv",
        }

    def _weights(self, poses: TsvFile, volumes: np.ndarray) -> np.ndarray:
        if not (path := self.optional("weights_file")):
            return weights_in(poses) if "weight" in poses else np.ones(poses.rows)
        weights = weights_in(table := TsvFile(path))
        if len(weights) not in (poses.rows, volumes[-1] + 1):
            cause = f"has {len(weights)} rows, but {poses.path.name} has {poses.rows}"
            raise InputError(path, cause, "Give a weight for each pose, or for each volume.")
        for name in ("volume", "slices") * (len(weights) == poses.rows):
            if name in table and name in poses and table.text(name) != poses.text(name):
                cause = f"its column {name} is not that of {poses.path.name}"
                raise InputError(path, cause, "Give both tables the same rows, in time order.")
        if len(weights) != poses.rows and "volume" in table:
            weights = weights[np.argsort(table.numbers("volume"))]
        return weights if len(weights) == poses.rows else weights[volumes]

    def _centre(self) -> np.ndarray:
        if not (path := self.optional("mask_file")):
            return np.zeros(3)
        mask = read_mask(path)
        if not mask.values.any():
            raise InputError(path, "is empty", "Give a mask of the brain.")
        return transformed(mask.affine, np.argwhere(mask.values).mean(axis=0)[::-1, None])[:, 0]
