"""The expected error against the true one, on our own simulations.

python benchmarks/expected_error.py FOLDER

The factors in `quality/expected_error.py` were fitted to these cases.
"""

import sys
from pathlib import Path

import numpy as np
from scipy import stats

from shard_nipype.cli import bids
from shard_nipype.outputs.stored_tables import read_rows
from shard_nipype.simulation.dataset import Simulation, simulate_dataset
from shard_nipype.simulation.score import score

RAW = {"noise": "rician", "detailed": True}
CASES = [
    {"snr": 60, "motion": "still", "detailed": True},
    {"snr": 12, "motion": "severe", **RAW},
    {"snr": 60, "motion": "moderate", "thickness": 6, "detailed": True},
    {"snr": 20, "motion": "still", "noise": "rician"},
    {"protocol": "singleband", "snr": 60, "motion": "mild"},
    {"protocol": "singleband", "snr": 15, "motion": "severe", **RAW},
    {"protocol": "singleband", "snr": 30, "motion": "still", "detailed": True},
    {"snr": 60, "motion": "severe", "thickness": 4.5},
    {"protocol": "micro", "snr": 30, "motion": "moderate"},
    {"protocol": "ramp", "snr": 25, "motion": "mild"},
    {"snr": 25, "motion": "strong", "dropouts": 0.35, "thickness": 4.5, **RAW},
    {"protocol": "neonatal", "snr": 20, "motion": "moderate", **RAW},
]


def main(folder: Path) -> None:
    pairs = []
    for seed, options in enumerate(CASES, start=1):
        case = folder / str(seed)
        if not case.exists():
            simulate_dataset(case, Simulation(seed=seed, **options))
        bids.main([str(case / "bids"), str(case / "out"), "participant"])
        (quality,) = read_rows(case / "out/sub-01/dwi/sub-01_desc-image_qc.tsv")
        expected = float(quality["expected_error_percent"])
        true = score(case, case / "out")["signal_percent"]
        pairs.append((expected, true))
        print(f"{options}: expected {expected:.2f}%, true {true:.2f}%", flush=True)
    ratios = np.divide(*np.transpose(pairs))
    correlation = stats.spearmanr(pairs).statistic
    print(f"ratios {ratios.min():.2f} to {ratios.max():.2f}; rank correlation {correlation:.2f}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
