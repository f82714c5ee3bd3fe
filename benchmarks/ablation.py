"""Turns off each departure from the paper in turn, and reports how much the errors grow.

    python benchmarks/ablation.py FOLDER [--real BIDS_DIR LABEL ...] [--only TEXT ...]

Each runs on the simulated case that it is meant for. With `--real`, it also predicts
left-out volumes of each participant's first run, as `real_scans.py` does. A departure that
has no setting is turned off by an edit of the source, in memory. Results are kept in FOLDER and not
found again, so use a new folder after changing the code.
"""

import argparse
import importlib
import logging
import time
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import small_cases
from small_cases import ERRORS, PACKAGE, Case, Results, edited, simulated

from shard_nipype.method import DEFAULT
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
    "two epochs": _SMALL["dropouts"],
    "few directions": Case(PROTOCOLS["micro"], {"motion": "mild"}),
}
SETTINGS_OF_CASE = {
    "failed start": {"start": "rest"},
    "two epochs": {"epochs": DEFAULT.model_dump()["epochs"][:2]},
}
SEEDS = {
    name: (1,) if name in ("severe", "scanner", "nod", "many directions") else (1, 2)
    for name in CASES
}


@dataclass(frozen=True)
class Ablation:
    case: str = ""  # that the departure is meant for
    settings: dict = field(default_factory=dict)  # of `Method`
    edit: tuple[str, ...] = ()  # a file, a text in it, and what replaces that

    def sources(self):
        if not self.edit:
            return {}
        file, old, new = self.edit
        text = (PACKAGE / file).read_text()
        if text.count(old) != 1:
            raise ValueError(f"{file} no longer holds {old!r} once")
        return {file: text.replace(old, new)}


def setting(case, **settings):
    return Ablation(case, settings)


def in_epochs(case, **changes):
    return Ablation(case, {"epochs": [epoch.model_dump() | changes for epoch in DEFAULT.epochs]})


def edit(case, file, old, new):
    return Ablation(case, edit=(f"{file}.py", old, new))


_ERRORS, _SHOTS, _PRIORS = "motion/systematic_errors", "outliers/shots", "model/priors"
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
    "prior: limit on deconvolution": edit(
        "scanner", _PRIORS, "1 / np.sqrt(np.maximum(excess, 1))", "np.ones_like(excess)"),
    "prior: lower limit for anisotropy": edit("turn", _PRIORS, "if band and ", "if False and "),
    "prior: gaps between directions": edit(
        "turn", _PRIORS, "np.maximum(values, _WEAKEST)", "values"),
    "orders from the directions seen": edit(
        "turn", "model/directions", "    directions = seen_directions(acquisition, poses)\n",
        "    return orders_of(scan, lmax)\n"),
    "step where volumes are missing": edit(
        "severe", "model/coverage", "in qspace.blocks:", "in ():"),
    "smoothing of slices and prediction": edit(
        "severe", "motion/registration", "if not alike:", "if True:"),
    "intensity ramp": edit("severe", "motion/registration", "ramps=alike", "ramps=False"),
    "smoother": setting("severe", temporal_filter="median"),
    "smoother: shell offsets": edit("severe", _ERRORS, "[_SHELL] *", "[1e-4] *"),
    "smoother: shells aligned by image": edit(
        "turn", "motion/shell_frames", "if not isolated or", "if True or"),
    "smoother: pattern over directions": edit("turn", _ERRORS, "[size] *", "[1e-4] *"),
    "smoother: offsets of slices": edit(
        "single band", _ERRORS, "if by_shot.any() and", "if False and"),
    "smoother: the field's constant": edit(
        "no field map", _ERRORS, "return self.b0 is not None and", "return False and"),
    "smoother: less weight if isotropic": edit(
        "few directions", "motion/filtering", "found.isotropic[shells] &", "False &"),
    "smoother: steps at a new gradient": edit(
        "dropouts", "motion/smoother", "energy += (gaps", "energy += 0 * (gaps"),
    "smoother: Student's t": edit("severe", "motion/smoother", "_FREEDOM = ", "_FREEDOM = 1e9 * "),
    "weights: left-out residuals": edit("severe", _SHOTS, "orders) * robust", "orders) * 0"),
    "weights: by slice position": edit("severe", _SHOTS, "return effect", "return 1"),
    "weights: by area": edit("turn", _SHOTS, "minimum(sums.cover", "minimum(1e9 * sums.cover"),
    "weights: test for lost signal": edit("noisy", _SHOTS, "*= _not_darkened(sums, shots)", "*= 1"),
    "weights: shells of one or two volumes": edit("turn", _SHOTS, "if robust else ()", "[:0]"),
    "gaps filled in such shells": edit(
        "turn", "model/gaps", "find_gaps(acquisition, poses, weights, mask).items()", "()"),
    "weights found again at the end": edit(
        "two epochs", "method", 'return self.variant == "robust"', "return False"),
    "local outliers": setting("dropouts", local_outliers=False),
    "weights of squashed pixels": edit(
        "two runs", "scanner/unwarp", "= acquisition.encodings_differ", "= False"),
    "field refinement": setting("no field map", refine_field=False),
    "eddy currents": setting("scanner", eddy_currents="off"),
    "eddy currents: curvature": edit(
        "scanner", _ERRORS, "GRADIENT_TERMS *", "(LINEAR, *GRADIENT_TERMS[2:]) *"),
    "eddy currents: lasting": edit("scanner", _ERRORS, "GRADIENT_TERMS *", "GRADIENT_TERMS[:2] *"),
    "eddy currents: shifts of volumes": edit(
        "scanner", "motion/volume_shifts", "if not shifts.any():", "if True:"),
    "receive field": setting("scanner", receive_field=False),
    "signal drift": setting("scanner", signal_drift=False),
    "slice gains": setting("scanner", slice_gains=False),
    "frequency drift": setting("scanner", frequency_drift=False),
    "field change": setting("nod", field_change=False),
}
# fmt: on


def on_simulation(folder, ablation, name, seed):
    path = simulated(folder, f"ablation {name}", CASES[name], seed)
    with edited(ablation.sources()):
        method = small_cases.default_method(**SETTINGS_OF_CASE.get(name, {}) | ablation.settings)
        inputs, before = small_cases.loaded(path, CASES[name]), time.process_time()
        state = small_cases.started(*inputs, method)
        state.run()
        return {"seconds": time.process_time() - before} | small_cases.errors_of(state, path)


def on_real_scan(bids, ablation, label):
    with edited(ablation.sources()):
        from shard_nipype.io.config import load_settings
        from shard_nipype.planning.plan import plan_dataset

        left_out = importlib.import_module("left_out")
        scan = plan_dataset(bids, load_settings(**left_out.PLAIN), participants=[label]).scans[0]
        return float(left_out.left_out_error(scan, small_cases.default_method(**ablation.settings)))


def percent(ratio):
    return f"{100 * (ratio - 1):+.1f}".replace("-", "−").replace("−0.0", "0").replace("+0.0", "0")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--real", nargs="+", default=[None], metavar=("BIDS_DIR", "LABEL"))
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the departures' names")
    parser.add_argument("--case", choices=CASES, help="in place of each departure's own")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    results, (bids, *labels) = Results(args.folder / "ablation.jsonl"), args.real

    def result(name, run, first, *rest):
        if (key := " | ".join(map(str, (name, *rest)))) not in results:
            results[key] = run(first, ABLATIONS.get(name, Ablation()), *rest)
        return results[key]

    def growth(name, case):
        without, default = (
            [result(x, on_simulation, args.folder, case, seed) for seed in SEEDS[case]]
            for x in (name, "default")
        )
        ratios = (np.sum([x[k] for x in without]) / sum(x[k] for x in default) for k in ERRORS)
        return "; ".join(map(percent, ratios))

    print(f"| without | case | {'; '.join(ERRORS)} | left out: {'; '.join(labels)} |")
    print("|---" * 4 + "|")
    for name, ablation in ABLATIONS.items():
        if any(part in name for part in args.only):
            real = (
                result(name, on_real_scan, Path(bids), label)
                / result("default", on_real_scan, Path(bids), label)
                for label in labels
            )
            case = args.case or ablation.case
            cells = case, growth(name, case)
            print(f"| {name} | {' | '.join(cells)} | {'; '.join(map(percent, real))} |", flush=True)


if __name__ == "__main__":
    main()
