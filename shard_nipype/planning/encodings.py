"""Each volume's phase encoding: from a sidecar, a pe_scheme, or FSL's acqparams and index."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np

from shard_nipype.errors import InputError
from shard_nipype.io.findings import Findings
from shard_nipype.io.headers import Header
from shard_nipype.io.sidecars import Sidecar
from shard_nipype.io.text import read_table, read_vector
from shard_nipype.planning import protocol
from shard_nipype.scan import SAME_DIRECTION, Encoding, Run
from shard_nipype.settings import Settings

MAX_READOUT = 1.0  # seconds; anything longer was written in milliseconds


def sidecar_encodings(
    header: Header, sidecar: Sidecar, settings: Settings, findings: Findings
) -> list[Encoding | None]:
    """An encoding for each volume of the file."""
    encodings = _stated_encodings(header, sidecar, settings, findings)
    completed: dict[Encoding | None, Encoding] = {
        each: replace(each, readout=_readout(header, each.axis, sidecar, settings, findings))
        for each in dict.fromkeys(each for each, _ in groupby(encodings))
        if each and each.readout is None
    }
    return [completed.get(each, each) for each in encodings] if completed else encodings


def with_dhcp_encodings(
    run: Run, header: Header, sidecar: Sidecar, settings: Settings, findings: Findings
) -> Run:
    """Applies the dhcp preset's phase encodings, unless the sidecar gives a direction."""
    name = run.image.name
    if run.encodings[0] and run.encodings[0].sign:
        findings.assumptions.append(
            f"{name}: the sidecar's phase encoding overrides the dhcp preset's."
        )
        return run
    bvalues = np.zeros(max(run.volumes) + 1)
    bvalues[list(run.volumes)] = run.bvalues
    encodings = protocol.encodings(np.array(run.affine), bvalues)
    check_in_plane(run.image, encodings, run.slice_axis)
    axes = sorted({each.axis for each in encodings})
    readouts = {axis: _readout(header, axis, sidecar, settings, findings) for axis in axes}
    encodings = [replace(each, readout=readouts[each.axis] or each.readout) for each in encodings]
    findings.assumptions.append(
        f"{name}: the dhcp preset sets the phase encodings "
        f"{', '.join(map(describe_encoding, encodings[:4]))} in turn."
    )
    return replace(run, encodings=tuple(encodings[volume] for volume in run.volumes))


def check_in_plane(image: Path, encodings: Sequence[Encoding | None], axis: int | None) -> None:
    if axis is not None and any(each and each.axis == axis for each in encodings):
        cause = f"its phase encoding and its slices both lie along {'ijk'[axis]}"
        remedy = "Give the right SliceEncodingDirection or PhaseEncodingDirection."
        raise InputError(image, cause, remedy)


def _stated_encodings(
    header: Header, sidecar: Sidecar, settings: Settings, findings: Findings
) -> list[Encoding | None]:
    if (rows := sidecar.rows("pe_scheme")) is not None:
        source = sidecar.sources["pe_scheme"]
        if {"PhaseEncodingDirection", "TotalReadoutTime"} & set(sidecar.overridden):
            findings.warn(
                "metadata-overruled",
                "check",
                f"{header.path.name}: the PhaseEncodingDirection or TotalReadoutTime from "
                "--metadata has no effect, because the sidecar has a pe_scheme. Override pe_scheme "
                "instead, or give --pe-scheme.",
            )
        encodings = _from_rows(rows, source)
        check_count(len(encodings), header.volumes, "phase encodings", source, settings, findings)
        return list(encodings[: header.volumes])
    if direction := sidecar.axis("PhaseEncodingDirection"):
        return [Encoding(*direction)] * header.volumes
    axis = sidecar.axis("PhaseEncodingAxis")
    return [Encoding(axis[0]) if axis else None] * header.volumes


def check_count(
    count: int, volumes: int, what: str, source: Path | str, settings: Settings, findings: Findings
) -> None:
    """A table must fit its image, but may run on past the end of an interrupted scan."""
    if count > volumes and settings.interrupted:
        findings.assumptions.append(
            f"{Path(source).name}: the scan was interrupted, and has the first {volumes} of "
            f"these {count} {what}."
        )
    elif count != volumes:
        remedy = "Give one for each volume."
        if count > volumes:
            remedy += " If the scan was stopped early, --interrupted uses the first ones."
        raise InputError(source, f"has {count} {what} for {volumes} volumes", remedy)


def _from_rows(rows: Iterable[Sequence[float]], source: Path | str) -> list[Encoding]:
    return [_from_row(row, number, source) for number, row in enumerate(rows, start=1)]


def _from_row(row: Sequence[float], number: int, source: Path | str) -> Encoding:
    timed = len(row) == 4 and 0 < row[3] < MAX_READOUT
    if sorted(map(abs, row[:3])) != [0, 0, 1] or not (timed or len(row) == 3):
        cause = f"row {number} of the phase encodings is {' '.join(f'{x:g}' for x in row[:6])}"
        raise InputError(
            source,
            cause,
            "Write each row as a direction along one axis and a readout time in seconds, like 0 -1 "
            "0 0.05.",
        )
    axis = next(axis for axis in range(3) if row[axis])
    return Encoding(axis, int(row[axis]), row[3] if timed else None)


def _readout(
    header: Header, axis: int, sidecar: Sidecar, settings: Settings, findings: Findings
) -> float | None:
    with findings.tolerating():
        if readout := _stated_readout(header, axis, sidecar, ""):
            return readout
    fallback = settings.fallback_total_readout_time
    if fallback == "estimated":
        readout = estimated_readout(header, axis, sidecar, findings)
        source = "taken from the converter's estimate"
    elif fallback is None and settings.protocol == "dhcp":
        readout, source = protocol.READOUT, "taken from the dhcp preset"
    else:
        readout, source = fallback, "taken from --fallback-total-readout-time"
    if readout:
        findings.assumptions.append(
            f"{header.path.name}: the readout time of {readout:g} s is {source}."
        )
    return readout


def estimated_readout(
    header: Header, axis: int, sidecar: Sidecar, findings: Findings
) -> float | None:
    """What dcm2niix derives for Philips, which may be off by a constant factor."""
    with findings.tolerating():
        return _stated_readout(header, axis, sidecar, "Estimated")
    return None


def _stated_readout(header: Header, axis: int, sidecar: Sidecar, prefix: str) -> float | None:
    key = f"{prefix}TotalReadoutTime"
    readout = sidecar.number(key)
    if readout is None:
        key = f"{prefix}EffectiveEchoSpacing"
        if spacing := sidecar.number(key):
            readout = spacing * ((sidecar.number("ReconMatrixPE") or header.grid[axis]) - 1)
    if readout is not None and not 0 < readout < MAX_READOUT:
        raise sidecar.fault(key, "a time in seconds")
    return readout


def read_encoding_tables(
    pe_scheme: Path | None, acqparams: Path | None, index: Path | None
) -> list[Encoding]:
    """An encoding per volume. Those from acqparams still need `from_fsl`."""
    path = pe_scheme or acqparams
    assert path is not None
    table = read_table(path)
    if table.shape[1] != 4:
        raise InputError(
            path, f"has {table.shape[1]} columns instead of 4", "Write rows like 0 -1 0 0.05."
        )
    if index is None:
        return _from_rows(table.tolist(), path)
    rows = read_vector(index)
    if not np.isin(rows, np.arange(len(table)) + 1).all():
        cause = f"is not a list of row numbers from 1 to {len(table)}"
        raise InputError(
            index, cause, f"For each volume, give its row of {path.name}, counting from 1."
        )
    # Rows that the index does not use are not checked: Synb0 adds one with a readout time of 0.
    return [_from_row(table[row - 1].tolist(), row, path) for row in rows.astype(int).tolist()]


def from_fsl(encoding: Encoding, affine: np.ndarray) -> Encoding:
    """FSL counts x backwards where the affine's determinant is positive."""
    flipped = encoding.axis == 0 and np.linalg.det(affine[:3, :3]) > 0
    return replace(encoding, sign=-encoding.sign) if flipped else encoding


def world_direction(run: Run, encoding: Encoding) -> np.ndarray:
    """The unit vector along which a positive field moves signal; arbitrary in sign if unknown."""
    column = np.array(run.affine)[:3, encoding.axis]
    return column / np.linalg.norm(column) * encoding.polarity


def with_assumed_signs(runs: Sequence[Run]) -> tuple[Run, ...]:
    """Encodings without a sign all point one way in the world, however their runs are stored."""
    known = [(run, each) for run in runs for each in dict.fromkeys(run.encodings) if each]
    known.sort(key=lambda pair: not pair[1].sign)
    directions = np.array([world_direction(*pair) for pair in known])

    def assumed(run: Run, encoding: Encoding | None) -> Encoding | None:
        if encoding is None or encoding.sign:
            return encoding
        cosines = directions @ world_direction(run, encoding)
        first_on_this_axis = cosines[np.abs(cosines) > SAME_DIRECTION][0]
        return replace(encoding, assumed_sign=1 if first_on_this_axis > 0 else -1)

    return tuple(
        replace(run, encodings=tuple(assumed(run, each) for each in run.encodings)) for run in runs
    )


def describe_encoding(encoding: Encoding | None) -> str:
    if encoding is None:
        return "unknown"
    direction = "ijk"[encoding.axis] + {1: "", -1: "-", 0: " of unknown sign"}[encoding.sign]
    readout = f"{encoding.readout:g} s" if encoding.readout else "unknown"
    return f"{direction} (readout {readout})"
