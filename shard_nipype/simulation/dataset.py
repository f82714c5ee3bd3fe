"""A BIDS dataset of the built-in phantom, with its ground truth."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from shard_nipype.arguments import as_path, described
from shard_nipype.errors import InputError
from shard_nipype.io.text import write_json
from shard_nipype.io.tsv import write_table
from shard_nipype.simulation.acquisition import READOUT, SimulatedRun, plan_runs
from shard_nipype.simulation.anatomical import write_anatomical
from shard_nipype.simulation.artefacts import add_noise
from shard_nipype.simulation.fetal import rough_mask
from shard_nipype.simulation.phantom import CENTRE, make_phantom
from shard_nipype.simulation.protocols import PROTOCOLS
from shard_nipype.simulation.recording import Subject, record, synthetic_motion
from shard_nipype.simulation.scanner import Scanner, make_scanner
from shard_nipype.simulation.spec import Simulation
from shard_nipype.simulation.storage import Storage, new_dataset

__all__ = ["Simulation", "simulate_dataset"]


def simulate_dataset(out: Path, spec: Simulation) -> None:
    """Simulate a BIDS dataset with known motion and signal, as `shard simulate` does.

    Parameters
    ----------
    out : Path
        The folder to write. `out/bids` gets the subjects 01, 02, …, and `out/truth` their truth.
    spec : Simulation
        What to simulate.
    """
    if not isinstance(spec, Simulation):
        raise InputError("spec", f"is {described(spec)}", "Give a Simulation.")
    with new_dataset(as_path("out", out)) as folder:
        for number in range(1, spec.subjects + 1):
            _simulate_subject(Subject(folder, number, spec))


def _simulate_subject(subject: Subject) -> None:
    spec, protocol = subject.spec, PROTOCOLS[subject.spec.protocol]
    phantom = make_phantom(protocol, subject.random("head"), detailed=spec.detailed)
    runs = plan_runs(spec, CENTRE)
    scanner = make_scanner(subject, phantom, runs)
    motions = synthetic_motion(subject, runs, CENTRE)
    sigma = record(subject, phantom, runs, motions, scanner.acquire)
    phantom.save(subject.truth / "phantom.npz")
    storage, stem = Storage(runs[0], spec.layout), subject.truth / subject.name
    if protocol.in_utero:
        mask = rough_mask(phantom, runs[0], motions[0].transforms[0], subject.random("mask"))
        storage.write(Path(f"{stem}_desc-rough_mask.nii.gz"), mask)
    if scanner.gradients:
        (subject.truth.parent / "coil.grad").write_text(scanner.gradients.grad_file())
        _write_image_types(subject)
    if scanner.coil:
        storage.write(Path(f"{stem}_receivefield.nii.gz"), scanner.coil.gain(runs[0].points()))
    if spec.has("signal-drift") or spec.has("frequency-drift"):
        _write_drifts(subject, scanner, runs)
    if spec.anat != "none":
        write_anatomical(subject)
    if spec.distortion != "none":
        hz = _field_hz(replace(scanner, gradients=None), runs[0], np.eye(4))
        storage.write(Path(f"{stem}_fieldmap.nii.gz"), hz)
        if spec.fieldmap:
            first_pose = motions[0].transforms[0, 0]
            _write_fieldmap(subject, scanner, runs, first_pose, sigma)


def _write_image_types(subject: Subject) -> None:
    """For the whole dataset. The scanner has corrected the warp of the anatomical image alone."""
    spec = subject.spec
    bent = ["dwi", *["fieldmap", "magnitude"] * (spec.fieldmap and spec.distortion != "none")]
    tags = dict.fromkeys(bent, "ND") | ({spec.anat: "DIS3D"} if spec.anat != "none" else {})
    for suffix, tag in tags.items():
        write_json(subject.out / "bids" / f"{suffix}.json", {"ImageType": ["ORIGINAL", tag]})


def _write_drifts(subject: Subject, scanner: Scanner, runs: list[SimulatedRun]) -> None:
    for run in runs:
        times = run.times().ravel()
        drift = {"gain": scanner.drift.gain(times), "frequency_hz": scanner.drift.frequency(times)}
        path = subject.truth / f"{subject.stem(run)}_drifts.tsv"
        write_table(path, {"seconds": times, **drift}, digits=7)


def _field_hz(scanner: Scanner, run: SimulatedRun, pose: np.ndarray) -> np.ndarray:
    shift = scanner.field_shift(pose, run.points())
    return (shift / (run.spacing[1] * READOUT)).astype(np.float32)


def _write_fieldmap(
    subject: Subject, scanner: Scanner, runs: list[SimulatedRun], pose: np.ndarray, sigma: float
) -> None:
    """The exact field with an undistorted magnitude image, both with the head at `pose`."""
    storage = Storage(runs[0], subject.spec.layout)
    stem = subject.out / "bids" / subject.name / "fmap" / subject.name
    b0 = scanner.signal(pose, runs[0].points(), 0.0, np.zeros(3))
    magnitude, _ = add_noise(b0, sigma, "rician", subject.random("fieldmap"))
    storage.write(Path(f"{stem}_magnitude.nii.gz"), magnitude)
    storage.write(Path(f"{stem}_fieldmap.nii.gz"), _field_hz(scanner, runs[0], pose))
    targets = [f"bids::{subject.name}/dwi/{subject.series_name(run)}.nii.gz" for run in runs]
    write_json(Path(f"{stem}_fieldmap.json"), {"Units": "Hz", "IntendedFor": targets})
