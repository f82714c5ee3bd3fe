"""Turns a head's clean shots into a subject of the dataset, and records the truth beside it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from shard_nipype.io.shot_files import TWIST_COLUMNS
from shard_nipype.io.text import write_json
from shard_nipype.io.tsv import Table, write_table
from shard_nipype.provenance import digest
from shard_nipype.simulation.acquisition import SimulatedRun
from shard_nipype.simulation.artefacts import (
    add_noise,
    add_other_coils,
    blotch_field,
    dropout_field,
)
from shard_nipype.simulation.measures import rmse, without_smooth_gain
from shard_nipype.simulation.motion import (
    LEVELS,
    about_origin,
    choose_dropouts,
    motion_trace,
    moved,
    random_rotation,
    transforms,
    turned,
)
from shard_nipype.simulation.protocols import PROTOCOLS
from shard_nipype.simulation.spec import Simulation
from shard_nipype.simulation.storage import Storage

# Each random stream is seeded by its index here, so new ones must go at the end.
_STREAMS = (
    *("head", "motion", "dropouts", "blotches", "noise", "eddy", "fieldmap"),
    *("turn", "mother", "mask", "receive-field", "eddy-currents", "sum-of-squares", "anat"),
)
_BLOTCHED_SHARE = 0.05
_LEAST_SCORED = 0.05  # a shot is scored where it holds this share of the fullest shot's brain


class Head(Protocol):
    """The truth, at any points (..., 3) in world mm."""

    def signal(self, points: np.ndarray, bvalue: float, direction: np.ndarray) -> np.ndarray: ...

    def brain(self, points: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Subject:
    out: Path
    number: int
    spec: Simulation

    @property
    def name(self) -> str:
        return f"sub-{self.number:02}"

    @property
    def truth(self) -> Path:
        return self.out / "truth" / self.name

    def stem(self, run: SimulatedRun) -> str:
        return "_".join([self.name, *run.entities])

    def series_name(self, run: SimulatedRun, part: str = "mag") -> str:
        """The run's file name, without its extension."""
        return self.stem(run) + f"_part-{part}" * (self.spec.noise == "complex") + "_dwi"

    def random(self, stream: str, run: int = 0) -> np.random.Generator:
        """Independent streams keep one option from changing what another one draws."""
        return np.random.default_rng([self.spec.seed, self.number, _STREAMS.index(stream), run])


@dataclass(frozen=True)
class RunMotion:
    """The head's pose in each shot of a run, and which shots have a dropout."""

    poses: np.ndarray  # (volume, shot, 6): μ
    dropped: np.ndarray  # (volume, shot)

    @property
    def transforms(self) -> np.ndarray:
        return transforms(self.poses.reshape(-1, 6)).reshape(*self.dropped.shape, 4, 4)


def synthetic_motion(
    subject: Subject, runs: list[SimulatedRun], centre: np.ndarray
) -> list[RunMotion]:
    """One trace at the subject's level of motion, shared out among the runs."""
    spec, level = subject.spec, LEVELS[subject.spec.motion]
    weighted = np.concatenate([np.repeat(run.bvalues > 0, len(run.shots)) for run in runs])
    shots = len(runs[0].shots)
    volumes = -(-len(weighted) // shots)
    trace = motion_trace(level, volumes, shots, subject.random("motion"))[: len(weighted)]
    share = level.dropouts if spec.dropouts is None else spec.dropouts
    dropped = choose_dropouts(trace, weighted, share, subject.random("dropouts", len(runs)))
    if degrees := (PROTOCOLS[spec.protocol].turn if spec.turn is None else spec.turn):
        lengths = [len(run.shots) for run in runs for _ in run.bvalues]
        halfway = sum(lengths[: len(lengths) // 2])
        trace[halfway:] = turned(trace[halfway:], random_rotation(degrees, subject.random("turn")))
    ends = np.cumsum([len(run.bvalues) * len(run.shots) for run in runs])[:-1]
    parts = zip(
        runs, np.split(about_origin(trace, centre), ends), np.split(dropped, ends), strict=True
    )
    return [
        RunMotion(poses.reshape(len(run.bvalues), -1, 6), marks.reshape(len(run.bvalues), -1))
        for run, poses, marks in parts
    ]


def record(
    subject: Subject,
    head: Head,
    runs: list[SimulatedRun],
    motions: list[RunMotion],
    acquire: Callable[[SimulatedRun, np.ndarray], np.ndarray],
) -> float:
    """Write the subject's runs and their truth. Returns the noise level."""
    grid = runs[0].points()
    inside = grid[head.brain(grid)]
    mean_b0 = float(head.signal(inside, 0.0, np.zeros(3)).mean())
    sigma = mean_b0 / subject.spec.snr
    summary: dict[str, Any] = {"centre": inside.mean(axis=0).tolist(), "mean_b0": mean_b0}
    identifier = _simulation_id(subject, mean_b0, motions)
    summary |= {"format_version": 1, "simulation_id": identifier, "noise_sigma": sigma, "runs": []}
    for index, (run, motion) in enumerate(zip(runs, motions, strict=True)):
        storage, brain = Storage(run, subject.spec.layout), head.brain(run.points())
        series = acquire(run, motion.transforms)
        _drop_out(series, run, motion, subject.random("dropouts", index))
        blotched = np.zeros_like(motion.dropped)
        if subject.spec.blotches:
            blotched = _blotch(series, run, motion, brain, subject.random("blotches", index))
        _write_noisy(subject, storage, series, sigma, index, identifier)
        error = _write_truth(subject, storage, head, series, brain)
        _write_shots(subject, storage, motion, blotched, _holds_brain(run, motion, head))
        summary["runs"].append({"name": subject.stem(run), "uncorrected_rmse": error})
    write_json(subject.truth / "truth.json", summary)
    return sigma


def _simulation_id(subject: Subject, mean_b0: float, motions: list[RunMotion]) -> str:
    """Differs between simulations. A correction copies it from its input to its sidecar."""
    # These two stand for a head and for motion that were taken from files.
    from_files = f"{mean_b0:.4g} {np.abs(motions[0].poses).mean():.4g}"
    return digest(replace(subject.spec, subjects=1), subject.number, from_files)


def _drop_out(
    series: np.ndarray, run: SimulatedRun, motion: RunMotion, rng: np.random.Generator
) -> None:
    for volume, shot in np.argwhere(motion.dropped):
        series[volume, run.shots[shot]] *= dropout_field(series.shape[2:], rng)


def _blotch(
    series: np.ndarray,
    run: SimulatedRun,
    motion: RunMotion,
    brain: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Darken a spot in some weighted shots that have no dropout, and mark those."""
    eligible = np.outer(run.bvalues > 0, [brain[slices].any() for slices in run.shots])
    blotched = eligible & ~motion.dropped & (rng.random(eligible.shape) < _BLOTCHED_SHARE)
    for volume, shot in np.argwhere(blotched):
        series[volume, run.shots[shot]] *= blotch_field(brain[run.shots[shot]], rng)
    return blotched


def _holds_brain(run: SimulatedRun, motion: RunMotion, head: Head) -> np.ndarray:
    """(volume, shot): whether enough brain is in the shot for its pose to be defined."""
    step = max(1, min(run.shape[:2]) // 12)
    grid, poses = run.points()[:, ::step, ::step], motion.transforms
    amounts = np.zeros(motion.dropped.shape)
    for shot, slices in enumerate(run.shots):
        points = np.stack([moved(pose, grid[slices].reshape(-1, 3)) for pose in poses[:, shot]])
        amounts[:, shot] = head.brain(points).sum(axis=1)
    return amounts >= _LEAST_SCORED * amounts.max()


def _write_noisy(
    subject: Subject,
    storage: Storage,
    series: np.ndarray,
    sigma: float,
    run_index: int,
    identifier: str,
) -> None:
    """Add noise to `series` in place, and write it as a run of the dataset."""
    spec, run = subject.spec, storage.run
    phases = np.empty_like(series) if spec.noise == "complex" else None
    rng, coils = (subject.random(stream, run_index) for stream in ("noise", "sum-of-squares"))
    combined = spec.has("sum-of-squares")
    for index, volume in enumerate(series):
        noisy, phase = add_noise(volume, sigma, "rician" if combined else spec.noise, rng)
        series[index] = add_other_coils(noisy, sigma, coils) if combined else noisy
        if phases is not None:
            phases[index] = phase
    folder = subject.out / "bids" / subject.name / "dwi"
    for part, image, extra in (("mag", series, {}), ("phase", phases, {"Units": "rad"})):
        if image is not None:
            name = subject.series_name(run, part)
            storage.write(folder / f"{name}.nii.gz", image)
            storage.write_gradients(folder / name)
            write_json(
                folder / f"{name}.json", storage.sidecar() | extra | {"SimulationID": identifier}
            )


def _write_truth(
    subject: Subject, storage: Storage, head: Head, series: np.ndarray, brain: np.ndarray
) -> float:
    """Replace `series` by that of a still head, and write it. Returns the RMSE between them."""
    run, stem = storage.run, subject.truth / subject.stem(storage.run)
    grid, acquired = run.points(), series[:, brain]
    for index, (bvalue, direction) in enumerate(zip(run.bvalues, run.directions, strict=True)):
        series[index] = head.signal(grid, bvalue, direction)
    storage.write(Path(f"{stem}_dwi.nii.gz"), series)
    storage.write(Path(f"{stem}_mask.nii.gz"), brain.astype(np.uint8))
    still = series[:, brain]
    if subject.spec.has("receive-field"):
        acquired = without_smooth_gain(acquired, still, grid[brain])
    return rmse(acquired, still)


def _write_shots(
    subject: Subject, storage: Storage, motion: RunMotion, blotched: np.ndarray, scored: np.ndarray
) -> None:
    volumes, shots = np.indices(motion.dropped.shape).reshape(2, -1)
    marks = {"weight": ~motion.dropped, "blotched": blotched, "brain": scored}
    table: Table = {
        "volume": volumes,
        "slices": [",".join(map(str, storage.slices(storage.run.shots[shot]))) for shot in shots],
        **dict(zip(TWIST_COLUMNS, motion.poses[volumes, shots].T, strict=True)),
        **{name: mark[volumes, shots].astype(int) for name, mark in marks.items()},
    }
    write_table(subject.truth / f"{subject.stem(storage.run)}_shots.tsv", table, digits=9)
