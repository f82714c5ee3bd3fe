"""The estimate of memory and time against what `shard-bids` takes, for many volumes on a tiny grid.

    python benchmarks/long_scans.py [VOLUMES ...]

There, all that grows with the number of volumes or shots shows, and the images hide none of it.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import ndimage
from timing import SHARD_BIDS, measure, print_table

from shard_nipype import load_settings
from shard_nipype.cluster.resources import estimate
from shard_nipype.io.gradients import write_gradients
from shard_nipype.io.images import write_image
from shard_nipype.planning.plan import plan_dataset

SHAPE, AFFINE = (20, 22, 16), np.diag([-4.0, 4, 4, 1])
SIDECAR = {"RepetitionTime": 2, "SliceTiming": [0, 1, 0.25, 1.25, 0.5, 1.5, 0.75, 1.75] * 2}


def write_scan(bids: Path, volumes: int) -> None:
    """A ball of tensors that sways, with every tenth volume at b=0."""
    rng = np.random.default_rng(0)
    bvalues = np.resize([0, *[1000] * 4, *[2000] * 5], volumes)
    directions = rng.normal(size=(volumes, 3))
    directions *= (bvalues > 0)[:, None] / np.linalg.norm(directions, axis=1, keepdims=True)
    texture, *fibres = 8 * ndimage.gaussian_filter(rng.normal(size=(4, *SHAPE)), (0, 1.5, 1.5, 1.5))
    radius = np.linalg.norm(
        np.meshgrid(*(np.linspace(-1, 1, n) for n in SHAPE), indexing="ij"), 2, 0
    )
    b0 = 1000 * np.exp(0.4 * texture) * np.clip(8 * (0.8 - radius), 0, 1)
    series = np.empty((*SHAPE, volumes), np.float32, order="F")
    for volume, (bvalue, direction) in enumerate(zip(bvalues, directions, strict=True)):
        diffusivity = 7e-4 + 4e-4 * np.tanh(np.tensordot(direction, fibres, 1)) ** 2
        shift = 0.3 * np.sin(volume / np.array([3, 5, 7]))
        signal = ndimage.shift(b0 * np.exp(-bvalue * diffusivity), shift, order=1)
        series[..., volume] = np.hypot(signal + rng.normal(0, 20, SHAPE), rng.normal(0, 20, SHAPE))
    stem = bids / "sub-01/dwi/sub-01_dwi"
    stem.parent.mkdir(parents=True)
    write_image(stem.with_suffix(".nii.gz"), series, AFFINE)
    write_gradients(stem, bvalues, directions, AFFINE)
    stem.with_suffix(".json").write_text(json.dumps(SIDECAR))
    (bids / "dataset_description.json").write_text('{"Name": "long", "BIDSVersion": "1.10.0"}')


def main() -> None:
    rows: list[list[object]] = [["volumes", "estimate, GiB", "peak", "estimate, CPU s", "taken"]]
    for volumes in map(int, sys.argv[1:] or (100, 1000, 4000)):
        with tempfile.TemporaryDirectory() as folder:
            bids, settings = Path(folder, "bids"), load_settings()
            write_scan(bids, volumes)
            (scan,) = plan_dataset(bids, settings).scans
            needs = estimate(scan, settings)
            cost = measure(SHARD_BIDS, bids, Path(folder, "out"), "participant", "--nprocs", 1)
        memory = f"{needs.memory / 2**30:.2f}", f"{cost.memory:.2f}"
        rows.append([volumes, *memory, f"{needs.cpu_seconds:.0f}", f"{cost.cpu:.0f}"])
    print_table(rows)


if __name__ == "__main__":
    main()
