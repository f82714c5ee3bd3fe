"""Accuracy and time, beside the authors' `dwimotioncorrect` and FSL's `eddy`, if they are on PATH.

    python benchmarks/compare.py FOLDER [--protocol demo] [--real STRAIGHT.nii.gz ANGLED.nii.gz]

One simulated head with fine anatomy is corrected at three levels of motion, from raw magnitudes at
an SNR of 15 and with no option; then once more for `--output-series measured`. `--real` adds a
real head with a known turn: give two single-band scans of one protocol, with straight and with
angled slices, as dcm2niix writes them. `dwimotioncorrect` is given the result of `dwidenoise`, as
in its paper, our brain mask, and the simulation's true slice order and profile. Its results are
kept in FOLDER and used again. `shard-eddy` and `eddy` get one command line, on the simulations
alone. Run nothing else meanwhile.
"""

import argparse
import json
import shutil
import subprocess
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

import eddy
import peer
import real_turn
from timing import SHARD_BIDS, measure, print_table

from shard_nipype.simulation.dataset import Simulation, simulate_dataset
from shard_nipype.simulation.protocols import PROTOCOLS
from shard_nipype.simulation.score import score

MOTIONS = ("still", "moderate", "severe")
MASK = "shard-bids/sub-01/dwi/sub-01_desc-brain_mask.nii.gz"
OURS = {"shard-bids": (), "measured": ("--output-series", "measured")}


def correct_ours(case: Path, threads: int, name: str = "shard-bids") -> float:
    shutil.rmtree(out := case / name, ignore_errors=True)
    command = SHARD_BIDS, case / "bids", out, "participant", "--nprocs", threads, *OURS[name]
    return measure(*command, stderr=subprocess.DEVNULL).wall


def corrected(case: Path, peer_options: list[object], threads: int) -> Iterator[tuple[Path, float]]:
    """Each program's output folder, which has its name, and its wall time."""
    for name in OURS:
        yield case / name, correct_ours(case, threads, name)
    out = case / peer.NAME
    if peer.is_installed() and not (out / "seconds.json").exists():
        cost = peer.correct(case, case / MASK, out, peer_options, threads)
        (out / "seconds.json").write_text(json.dumps(cost.wall))
    if (out / "seconds.json").exists():
        yield out, json.loads((out / "seconds.json").read_text())


def corrected_as_eddy(case: Path, threads: int) -> Iterator[tuple[Path, float]]:
    for name, program in eddy.programs().items():
        shutil.rmtree(out := case / name, ignore_errors=True)
        yield out, eddy.correct(program, case, case / "shard-bids", out, threads).wall


def simulated_rows(folder: Path, protocol: str, seed: int, threads: int) -> list[list[object]]:
    rows: list[list[object]] = []
    for motion in MOTIONS:
        case = folder / f"raw-{protocol}-{motion}-{seed}"
        if not case.exists():
            raw = Simulation(protocol, motion=motion, seed=seed, snr=15, noise="rician")
            simulate_dataset(case, replace(raw, detailed=True))
        if not rows:
            correct_ours(case, threads)  # compiles the kernels
        results = corrected(case, peer.options_for(PROTOCOLS[protocol]), threads)
        for out, seconds in chain(results, corrected_as_eddy(case, threads)):
            found = score(case, out)
            biases = (
                "; ".join(f"{found[f'{x}_{name}_bias_percent']:+.1f}" for x in ("white", "grey"))
                for name in ("fa", "md")
            )
            errors = (found[x] for x in ("translation_mm", "rotation_degrees", "signal_percent"))
            rows.append([f"`{out.name}`", motion, *biases, *(f"{x:.2f}" for x in errors)])
            rows[-1].append(f"{seconds:.0f}")
    heading = "program|motion|FA bias %: white; grey|MD bias %: white; grey|mm|degrees|signal %|s"
    return [[*heading.split("|")], *sorted(rows, key=lambda row: str(row[0]), reverse=True)]


def real_rows(case: Path, straight: Path, angled: Path, threads: int) -> list[list[object]]:
    real_turn.write_case(case, straight, angled)
    heading = (
        "program|turn, degrees|worst volume, degrees|fibres, degrees|FA over the straight scan's|s"
    )
    rows: list[list[object]] = [[*heading.split("|")]]
    for out, seconds in corrected(case, [], threads):
        turn, worst, fibres, fa = real_turn.score(out, case / MASK, straight, angled).values()
        cells = f"{turn:.0f}", f"{worst:.1f}", f"{fibres:.1f}", f"{fa:.2f}", f"{seconds:.0f}"
        rows.append([f"`{out.name}`", *cells])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=lambda name: Path(name).resolve())
    parser.add_argument("--protocol", default="demo", choices=("demo", "neonatal", "adult", "dhcp"))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--real", nargs=2, type=Path, metavar=("STRAIGHT", "ANGLED"))
    args = parser.parse_args()
    if not peer.is_installed():
        print(f"{peer.NAME}, mssh2amp or MRtrix3 is not on PATH, so that program is not run.")
    if "eddy" not in eddy.programs():
        print("FSL's eddy is not on PATH, so that program is not run.")
    print_table(simulated_rows(args.folder, args.protocol, args.seed, args.threads))
    if args.real:
        case = args.folder / f"real-{args.real[1].name.partition('.')[0]}"
        print_table(real_rows(case, *args.real, args.threads))


if __name__ == "__main__":
    main()
