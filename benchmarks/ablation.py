"""Turns off each departure from the paper in turn, and reports how much the errors grow.

    python benchmarks/ablation.py FOLDER [--real BIDS_DIR LABEL ...] [--only TEXT ...]

Each runs on the simulated case that it is meant for, with several seeds. With `--real`, it also
predicts left-out volumes of each participant's first run, as `real_scans.py` does. Results are
kept in FOLDER and not found again, so use a new folder after changing the code.
"""

import argparse
import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import small_cases
from left_out import PLAIN, left_out_error
from small_cases import ERRORS, Case, Results, errors_on, settings_of, simulated

from shard_nipype import load_settings
from shard_nipype.method import DEFAULT
from shard_nipype.planning.plan import plan_dataset
from shard_nipype.simulation.protocols import PROTOCOLS

_NEONATE = replace(PROTOCOLS["demo"], thickness=4.5, shells=((0, 4), (700, 12), (1500, 30)))
_SMALL = small_cases.CASES
_LARGE_TURN = Case(_SMALL["dropouts"].protocol, {"motion": "mild", "turn": 80})
CASES = _SMALL | {
    "severe": Case(_NEONATE, {"motion": "severe"}),
    "scanner": replace(_SMALL["scanner"], protocol=PROTOCOLS["demo"]),
    "nod": Case(_NEONATE, {"turn": 25, "distortion": "single", "effects": ("field-change",)}),
    "single band": Case(PROTOCOLS["singleband"], {"motion": "mild"}),
    "noisy": Case(_SMALL["dropouts"].protocol, {"motion": "strong", "snr": 12}),
    "large turn": _LARGE_TURN,
    "failed start": _LARGE_TURN,
    "many directions": Case(
        replace(_NEONATE, shells=((0, 6), (1000, 64))),
        {"motion": "strong", "distortion": "single", "effects": ("eddy-currents",)},
    ),
    "lone b0": Case(_SMALL["turn"].protocol, {"motion": "strong"}),
    "few directions": Case(PROTOCOLS["micro"], {"motion": "mild"}),
}
SETTINGS_OF_CASE = {"failed start": {"start": "rest"}}


@dataclass(frozen=True)
class Ablation:
    case: str  # that the departure is meant for
    method: dict  # the settings that turn it off


def setting(case, **method):
    return Ablation(case, method)


def in_epochs(case, **changes):
    return Ablation(case, {"epochs": [epoch.model_dump() | changes for epoch in DEFAULT.epochs]})


# fmt: off
ABLATIONS = {
    "search at the start": setting("large turn", start="rest"),
    "restart from a neighbouring volume": in_epochs("dropouts", restart=False),
    "optional epochs": setting(
        "turn", epochs=[x.model_dump() for x in DEFAULT.epochs if x.if_moved is None]),
    "fewer epochs with many directions": in_epochs("many directions", if_fewer_directions=None),
    "rejection of misaligned volumes": setting("failed start", misaligned="keep"),
    "new mask in the epochs": in_epochs("two runs", remask=False),
    "rising orders": in_epochs("severe", lmax=None, ranks=(4, 2, 0)),
    "registration at full rank": in_epochs("dropouts", ranks=(4, 2, 0)),
    "B-splines": setting("severe", model={"interpolation": "keys"}),
    "shared contrasts": setting("severe", model={"gradient_tolerance": 0}),
    "untilted slice profile": setting("severe", model={"tilt_profile": True}),
    "one pass per epoch": in_epochs("severe", cg_iterations=3),
    "learnt prior": setting("noisy", regulariser="fixed", final_iterations=10),
    "local prior": setting("noisy", local_prior=False),
    "smoother": setting("severe", temporal_filter="median"),
    "local outliers": setting("dropouts", local_outliers=False),
    "field refinement": setting("no field map", refine_field=False),
    "eddy currents": setting("scanner", eddy_currents="off"),
    "receive field": setting("scanner", receive_field=False),
    "signal drift": setting("scanner", signal_drift=False),
    "slice gains": setting("scanner", slice_gains=False),
    "frequency drift": setting("scanner", frequency_drift=False),
    "field change": setting("nod", field_change=False),
}
# Those of `departures.py`, but for two that change the signal after the fit that is scored here.
CASE_OF_COMPONENT = {
    "smoothed_slices": "dropouts", "intensity_ramp": "dropouts", "left_out_residuals": "dropouts",
    "slice_position": "single band", "brain_area": "single band", "wide_inliers": "dropouts",
    "lost_signal": "noisy", "small_shells": "turn", "filled_gaps": "turn",
    "seen_orders": "turn", "thin_coverage": "dropouts",
    "limited_deconvolution": "scanner", "limited_anisotropy": "few directions",
    "shell_offsets": "lone b0", "aligned_shells": "lone b0", "direction_pattern": "turn",
    "slab_offsets": "single band", "field_constant": "no field map",
    "shared_anisotropy": "few directions", "gradient_steps": "dropouts", "heavy_tails": "turn",
    "curvature": "scanner", "long_term_shift": "scanner", "long_term_shape": "scanner",
    "volume_shifts": "scanner",
}
ABLATIONS |= {name: setting(case, without=[name]) for name, case in CASE_OF_COMPONENT.items()}
# fmt: on


def on_simulation(folder, method, case, seed):
    path = simulated(folder, case, CASES[case], seed)
    return errors_on(path, CASES[case], **SETTINGS_OF_CASE.get(case, {}) | method)


def on_real_scan(bids, method, label):
    scan = plan_dataset(bids, load_settings(**PLAIN), participants=[label]).scans[0]
    return float(left_out_error(scan, settings_of(**method).method))


def percent(ratio):
    return f"{100 * (ratio - 1):+.0f}".replace("-", "−").replace("−0", "0").replace("+0", "0")


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--real", nargs="+", default=[None], metavar=("BIDS_DIR", "LABEL"))
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the departures' names")
    parser.add_argument("--case", choices=CASES, help="in place of each departure's own")
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args(arguments)
    results, (bids, *labels) = Results(args.folder / "ablation.jsonl"), args.real

    def result(name, run, first, *rest):
        if (key := " | ".join(map(str, (name, *rest)))) not in results:
            results[key] = run(first, ABLATIONS[name].method if name else {}, *rest)
        return results[key]

    def growth(name, case):
        """For each error, the mean over the seeds; in bold where they all agree in sign."""
        seeds = range(1, args.seeds + 1)
        without, default = (
            np.array(
                [[result(x, on_simulation, args.folder, case, n)[k] for n in seeds] for k in ERRORS]
            )
            for x in (name, "")
        )
        cells = map(percent, without.sum(axis=1) / default.sum(axis=1))
        agree = np.abs(np.sign(without - default).mean(axis=1)) == 1
        pairs = zip(cells, agree, strict=True)
        return "; ".join(f"**{x}**" if same and x != "0" else x for x, same in pairs)

    print("| without | case | " + " | ".join(["; ".join(ERRORS), *labels]) + " |")
    print("|---" * (3 + len(labels)) + "|")
    for name, ablation in ABLATIONS.items():
        if any(part in name for part in args.only):
            real = (
                result(name, on_real_scan, Path(bids), x) / result("", on_real_scan, Path(bids), x)
                for x in labels
            )
            case = args.case or ablation.case
            print("|", " | ".join([name, case, growth(name, case), *map(percent, real)]), "|")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    main()
