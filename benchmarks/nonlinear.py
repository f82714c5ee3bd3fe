"""A head that moves by 20 mm, in a linear scanner and in one with non-linear gradients.

Usage: python benchmarks/nonlinear.py FOLDER [PROTOCOL [SEED [SERIES]]]
"""

import logging
import shutil
import sys
import time
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np

from shard_nipype.io.config import load_settings
from shard_nipype.planning.plan import plan_dataset
from shard_nipype.simulation import dataset, recording
from shard_nipype.simulation.score import score
from shard_nipype.simulation.spec import NONLINEAR, Simulation
from shard_nipype.workflows.scan import init_scan_wf

SHIFT = 20 * np.array([0.36, 0.48, 0.8])  # mm, during the scan's middle volume
FIGURES = (
    "signal_percent translation_mm rotation_degrees white_fa_bias_percent white_md_bias_percent"
)


def shifted_motion(*arguments: object) -> list[recording.RunMotion]:
    (motion,) = recording.synthetic_motion(*arguments)
    volumes, shots = motion.dropped.shape
    progress = np.clip(np.arange(volumes * shots) / shots - volumes // 2, 0, 1).reshape(
        -1, shots, 1
    )
    return [replace(motion, poses=motion.poses + (progress - progress.mean()) * [*SHIFT, 0, 0, 0])]


def run(case: Path, label: str, **settings: object) -> None:
    chosen, out = load_settings(**settings), case / label
    shutil.rmtree(out, ignore_errors=True)
    (scan,), start = plan_dataset(case / "bids", chosen).scans, time.process_time()
    workflow = init_scan_wf(scan, chosen, threads=1)
    workflow.base_dir = str(out / "work")
    workflow.config["execution"].update(crashdump_dir=str(out), create_report=False)
    (last,) = (node for node in workflow.run() if node.name == "outputnode")
    seconds = time.process_time() - start
    shutil.copytree(last.result.outputs.derivatives, out / scan.folder)
    shutil.rmtree(out / "work")
    found = score(case, out)
    figures = " ".join(f"{name} {found[name]:.2f}" for name in FIGURES.split())
    print(f"{case.name}, {label}: {figures} CPU {seconds:.1f} s", flush=True)


def main(folder: str, protocol: str = "demo", seed: str = "1", series: str = "model") -> None:
    spec = Simulation(protocol=protocol, motion="mild", seed=int(seed), snr=30, detailed=True)
    linear, bent = (Path(folder, f"{protocol}-{seed}-{name}") for name in ("linear", "bent"))
    with mock.patch.object(dataset, "synthetic_motion", shifted_motion):
        for case, effects in ((linear, ()), (bent, (NONLINEAR,))):
            if not (case / "bids").exists():
                dataset.simulate_dataset(case, replace(spec, effects=effects))
    run(bent, "corrected", output_series=series, gradient_coefficients=bent / "truth/coil.grad")
    run(bent, "uncorrected", output_series=series)
    run(linear, "plain", output_series=series)


if __name__ == "__main__":
    logging.getLogger("nipype.workflow").setLevel(logging.WARNING)
    main(*sys.argv[1:])
