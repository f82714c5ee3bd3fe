"""Reads the weights, scales and motion that the user supplies, in the dHCP's text formats."""

from pathlib import Path
from typing import Any

import numpy as np

from shard_nipype.errors import InputError
from shard_nipype.finding import Finding
from shard_nipype.io.findings import Findings
from shard_nipype.io.headers import read_header
from shard_nipype.io.images import value_range
from shard_nipype.io.names import fill_in
from shard_nipype.io.text import read_table
from shard_nipype.planning import protocol
from shard_nipype.planning.runs import as_matrix
from shard_nipype.scan import Matrix, Scan, Supplied
from shard_nipype.settings import Settings

_ROUNDED_ONE = 1.001  # a weight of 1 can be rounded up to this in a scaled integer image


def read_supplied(scan: Scan, settings: Settings, findings: Findings) -> Supplied:
    """Reads each prior that is set, and records the problems of all."""
    readers = {
        "slice_weights": (settings.slice_weights, _slice_weights),
        "slice_scales": (settings.slice_scales, _slice_scales),
        "voxel_weights": (settings.voxel_weights, _voxel_weights),
        "motion": (settings.fixed_motion, _motion),
        "weights": (settings.fixed_weights, _shot_weights),
    }
    supplied: dict[str, Any] = {}
    for name, (given, reader) in readers.items():
        if given is not None:
            source: Any = fill_in(given, scan.name) if isinstance(given, Path) else given
            with findings.collecting():
                supplied[name] = reader(source, scan, findings)
    if settings.fixed_motion and settings.method.eddy_currents != "off":
        messages = (
            findings.warnings if settings.method.eddy_currents == "on" else findings.assumptions
        )
        messages.append(
            Finding(
                "eddy-with-fixed-motion",
                "note",
                "With --fixed-motion, eddy currents are neither estimated nor corrected.",
            )
        )
    if settings.protocol == "dhcp" and settings.slice_weights is None:
        with findings.collecting():
            downwards = protocol.runs_downwards(
                np.array(scan.runs[0].affine), scan.runs[0].slice_axis
            )
            supplied["slice_weights"] = protocol.slice_weights(_slices(scan, "--preset"), downwards)
            findings.assumptions.append(
                "The dhcp preset weights the lowest two slices by 0.1 and 0.5, and the top by 0."
            )
    return Supplied(**supplied)


def _slices(scan: Scan, source: Path | str) -> int:
    counts = {run.stack_shape[0] for run in scan.runs}
    if len(counts) > 1:
        cause = f"gives a value per slice, but the runs have {sorted(counts)} slices"
        raise InputError(source, cause, "Pass --separate-all-dwis to correct each run on its own.")
    return counts.pop()


def _check_shape(
    table: np.ndarray, shape: tuple[int, ...], layout: str, source: Path | str
) -> None:
    if table.shape != shape:
        found, wanted = (" × ".join(map(str, each)) for each in (table.shape, shape))
        raise InputError(source, f"has {found} numbers, not {wanted}", f"Give {layout}.")


def _check_weights(weights: np.ndarray, source: Path | str) -> None:
    if not (np.all((weights >= 0) & (weights <= 1)) and weights.any()):
        cause = f"its values run from {weights.min():g} to {weights.max():g}"
        raise InputError(source, cause, "Give weights from 0 to 1, not all of them 0.")


def _slice_weights(given: Path | tuple[float, ...], scan: Scan, _: Findings) -> tuple[float, ...]:
    source = given if isinstance(given, Path) else "--slice-weights"
    weights = np.atleast_2d(read_table(given) if isinstance(given, Path) else given)
    if min(weights.shape) > 1:  # the dHCP pipeline repeats them in a column for each volume
        if np.any(weights != weights[:, :1]):
            remedy = "Give one weight per slice, or use --fixed-weights or --voxel-weights."
            raise InputError(source, "gives a slice different weights in different volumes", remedy)
        weights = weights[:, :1]
    weights = weights.ravel()
    _check_shape(weights, (_slices(scan, source),), "a weight for each slice", source)
    _check_weights(weights, source)
    return tuple(weights.tolist())


def _slice_scales(path: Path, scan: Scan, _: Findings) -> Matrix:
    scales = read_table(path)
    layout = "a row for each slice, and a column for each shell by rising b-value"
    _check_shape(scales, (_slices(scan, path), len(scan.shells)), layout, path)
    if not np.all((scales > 0) & np.isfinite(scales)):
        raise InputError(path, "has a scale that is not a positive number", "Use 1 for no change.")
    return as_matrix(scales)


def _voxel_weights(path: Path, scan: Scan, _: Findings) -> Path:
    header, volumes = read_header(path), len(scan.shell_of_volume)
    for run in scan.runs:
        if header.grid != run.shape or not np.allclose(header.affine, run.affine, 0, 1e-3):
            remedy = "Give it the shape and the affine of every run of the scan."
            raise InputError(path, f"is not on the grid of {run.image.name}", remedy)
    if len(header.shape) > 4 or header.volumes not in (1, volumes):
        cause = f"has {header.volumes} volumes, and the scan has {volumes}"
        raise InputError(path, cause, "Give one volume, or one for each of the scan's.")
    low, high = value_range(header)
    _check_weights(np.array([low, min(high, 1) if high <= _ROUNDED_ONE else high]), path)
    return path


def _motion(path: Path, scan: Scan, _: Findings) -> Matrix:
    """The file's rows go by volume and lowest slice; the result's go by volume and time."""
    table = read_table(path)
    volumes = [run.shots for run in scan.runs for _volume in run.volumes]
    counts = [len(shots) for shots in volumes]
    if len(table) == len(volumes):
        table = np.repeat(table, counts, axis=0)
    layout = "a row of 6 for each volume and shot, or for each volume"
    _check_shape(table, (sum(counts), 6), layout, path)
    if not (np.all(abs(table[:, :3]) < 1e3) and np.all(abs(table[:, 3:]) <= np.pi / 2)):
        remedy = "Give t_x t_y t_z in mm, then r_x r_y r_z in radians."
        raise InputError(
            path,
            "has implausible poses, with translations over 1000 mm or rotations over 90°",
            remedy,
        )
    starts = np.cumsum([0, *counts[:-1]])
    ranks = (np.argsort(np.argsort([min(shot) for shot in shots])) for shots in volumes)
    return as_matrix(table[np.concatenate([a + b for a, b in zip(starts, ranks, strict=True)])])


def _shot_weights(path: Path, scan: Scan, findings: Findings) -> tuple[float, ...]:
    table = read_table(path)
    volumes = [run.shots for run in scan.runs for _volume in run.volumes]
    layout = "a row for each slice, and a column for each volume"
    _check_shape(table, (_slices(scan, path), len(volumes)), layout, path)
    _check_weights(table, path)
    shots = [table[list(shot), volume] for volume, each in enumerate(volumes) for shot in each]
    if any(np.ptp(weights) > 1e-3 for weights in shots):
        findings.warn(
            "weights-differ-in-shot",
            "check",
            f"{path.name} gives different weights to slices that were excited together. Each shot "
            "gets the median of its slices' weights.",
        )
    return tuple(float(np.median(weights)) for weights in shots)
