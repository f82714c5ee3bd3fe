"""One series on disk, resolved into a `Run` from its header, tables and sidecar."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from shard_nipype.errors import InputError, volumes_named
from shard_nipype.io.findings import Findings
from shard_nipype.io.gradients import (
    interpret_gradients,
    is_unweighted,
    read_bvalues,
    read_gradient_table,
)
from shard_nipype.io.headers import Header, read_header
from shard_nipype.io.names import Entities, stem_of
from shard_nipype.io.phase_file import check_phase_file
from shard_nipype.io.sidecars import Sidecar
from shard_nipype.planning.encodings import (
    check_count,
    check_in_plane,
    sidecar_encodings,
    with_dhcp_encodings,
)
from shard_nipype.planning.nonlinear import bent_run
from shard_nipype.planning.slices import (
    find_profile,
    find_shots,
    find_slice_axis,
    multiband_groups,
    repetition_time,
)
from shard_nipype.scan import Encoding, Run
from shard_nipype.settings import Settings

MIN_VOXELS_PER_AXIS = 4
VOXEL_SIZES = 0.05, 15.0  # mm: from a mouse's voxels to the thickest slices with their gaps


class TraceOnly(InputError):
    """A series whose volumes all have a b-value but no direction."""


@dataclass(eq=False)
class RunFiles:
    """The files of one series and, once they have been checked, its `Run`."""

    image: Path
    entities: Entities
    sidecar: Sidecar
    findings: Findings
    bval: Path | None = None
    bvec: Path | None = None
    phase: Path | None = None
    # In place of the gradient files: b-values (n,) and FSL vectors (n, 3).
    table: tuple[np.ndarray, np.ndarray] | None = None
    position: int | None = None  # among runs that the user listed, which keep that order
    _resolved: tuple[Header, Run] | None = None

    @property
    def usable(self) -> bool:
        return self._resolved is not None and not self.findings.problems

    @property
    def header(self) -> Header:
        assert self._resolved is not None
        return self._resolved[0]

    @property
    def run(self) -> Run:
        assert self._resolved is not None
        return self._resolved[1]

    def set_run(self, header: Header, run: Run) -> None:
        self._resolved = header, run

    def set_encodings(self, encodings: Sequence[Encoding | None]) -> None:
        """Takes one for each volume of the file."""
        used = tuple(encodings[volume] for volume in self.run.volumes)
        self.set_run(self.header, replace(self.run, encodings=used))


def names_of(runs: Iterable[RunFiles]) -> str:
    return ", ".join(series.image.name for series in runs)


def resolve_dwi(series: RunFiles, settings: Settings) -> None:
    """Builds the `Run` of a diffusion series, or records every problem that prevents it."""
    findings, sidecar = series.findings, series.sidecar
    header = gradients = axis = None
    with findings.collecting():
        header = _series_header(series)
    with findings.collecting():
        gradients = _gradients(series, header, settings)
    if header is None:
        return
    with findings.collecting():
        axis = find_slice_axis(header, sidecar, findings)
        shots, timed = find_shots(header, axis, sidecar, settings, findings)
    with findings.collecting():
        thickness, profile = find_profile(
            header, 2 if axis is None else axis, sidecar, settings, findings
        )
    encodings: list[Encoding | None] = [None] * header.volumes
    # These options replace the sidecar's encodings, even faulty ones.
    if not (settings.pe_scheme or settings.acqparams):
        with findings.collecting():
            encodings = sidecar_encodings(header, sidecar, settings, findings)
            check_in_plane(series.image, encodings, axis)
    phase = None if "phase" in settings.ignore else series.phase
    if phase:
        with findings.collecting():
            check_phase_file(read_header(phase), header, "Correct that, or pass --ignore phase.")
    if findings.problems or gradients is None or axis is None:
        return

    volumes, bvalues, directions = gradients
    run = Run(
        image=series.image,
        shape=header.grid,
        affine=as_matrix(header.affine),
        volumes=volumes,
        bvalues=tuple(bvalues.tolist()),
        directions=tuple((x, y, z) for x, y, z in directions.tolist()),
        encodings=tuple(encodings[volume] for volume in volumes),
        slice_axis=axis,
        shots=shots,
        timed=timed,
        thickness=thickness,
        profile=profile,
        phase=phase,
    )
    if settings.protocol == "dhcp" and not (settings.pe_scheme or settings.acqparams):
        with findings.collecting():
            run = with_dhcp_encodings(run, header, sidecar, settings, findings)
    run = bent_run(run, series.entities, sidecar, settings, findings)
    series.set_run(header, _with_sequence_details(run, sidecar, findings))
    _note_overrides(series)
    if series.entities.get("rec") == "denoised" and settings.denoise_method == "mppca":
        findings.warn(
            "denoised-twice",
            "check",
            f"{series.image.name} is named as denoised, but will be denoised again. Pass "
            "--denoise-method none to avoid that.",
        )
    if series.run.partial_fourier and settings.unrings_slices:
        findings.assumptions.append(
            f"{series.image.name} was acquired with partial Fourier "
            f"({series.run.partial_fourier:g}). Gibbs removal in the slices treats only the "
            "ordinary ringing; the wider ringing along the phase encoding remains."
        )


def resolve_epi(series: RunFiles, settings: Settings) -> None:
    """Gives an `_epi` field map a run of its b=0 volumes."""
    findings, sidecar = series.findings, series.sidecar
    with findings.collecting():
        header = _series_header(series)
        axis = find_slice_axis(header, sidecar, findings)
        # The preset and --interrupted describe the diffusion series alone.
        plain = settings.model_copy(update={"protocol": None, "interrupted": False})
        encodings = sidecar_encodings(header, sidecar, plain, findings)
        check_in_plane(series.image, encodings, axis)
        volumes = _unweighted_volumes(series, header, plain)
        run = Run(
            image=series.image,
            shape=header.grid,
            affine=as_matrix(header.affine),
            volumes=volumes,
            bvalues=(0.0,) * len(volumes),
            directions=((0.0, 0.0, 0.0),) * len(volumes),
            encodings=tuple(encodings[volume] for volume in volumes),
            slice_axis=axis,
            shots=multiband_groups(header.grid[axis], 1),
            timed=False,
            thickness=float(header.voxel_sizes[axis]),
        )
        run = bent_run(run, series.entities, sidecar, settings, findings)
        series.set_run(header, _with_sequence_details(run, sidecar, findings))
        _note_overrides(series)


def unweighted_part(run: Run) -> Run:
    """The run's b=0 volumes alone."""
    kept = [index for index, bvalue in enumerate(run.bvalues) if bvalue == 0]
    return replace(run.with_volumes(kept), phase=None)


def as_matrix(array: np.ndarray) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, array.tolist()))


def echo_time(sidecar: Sidecar, key: str = "EchoTime") -> float | None:
    """In seconds, even if the sidecar has it in milliseconds."""
    time = sidecar.number(key)
    return time / 1000 if time and time >= 1 else time


def _series_header(series: RunFiles) -> Header:
    image, findings = series.image, series.findings
    header = read_header(image)
    if max(header.shape[4:], default=1) > 1:
        raise InputError(image, f"has the shape {header.shape}", "Store the series as 4-D.")
    if min(header.grid) < MIN_VOXELS_PER_AXIS:
        cause = (
            f"has {' × '.join(map(str, header.grid))} voxels, which is too thin a slab to "
            "estimate motion"
        )
        raise InputError(
            image, cause, f"Give at least {MIN_VOXELS_PER_AXIS} voxels along every axis."
        )
    _check_voxel_sizes(header)
    if not (header.nifti["qform_code"] or header.nifti["sform_code"]):
        findings.warn(
            "no-orientation",
            "fail",
            f"{image.name} has no orientation in its header and is taken to be LAS, so left and "
            "right may be swapped. Convert it again.",
        )
    return header


def _check_voxel_sizes(header: Header) -> None:
    """Margins, smoothing and motion are all in mm, so no other unit gives a usable result."""
    sizes, (least, most) = header.voxel_sizes, VOXEL_SIZES
    if sizes.min() < 0.999 * least or sizes.max() > 1.001 * most:
        raise InputError(
            header.path,
            f"has voxels of {' × '.join(f'{size:.4g}' for size in sizes)} mm, outside the range "
            f"of {least:g} to {most:g} mm, so their unit is probably wrong",
            "Give the affine in mm, and check the unit that the header states (xyzt_units).",
        )


def _gradients(
    series: RunFiles, header: Header | None, settings: Settings
) -> tuple[tuple[int, ...], np.ndarray, np.ndarray] | None:
    """The used volumes with their b-values and directions. Without a header, only checks."""
    findings, name = series.findings, series.image.name
    if series.bval is None or series.bvec is None:
        if series.position is not None:  # a plain run, whose table's problem is recorded
            return None
        tables = {".bval": series.bval, ".bvec": series.bvec}
        missing = [stem_of(series.image) + end for end, path in tables.items() if path is None]
        remedy = "Add it beside the image, or in a folder above."
        raise InputError(series.image, f"has no {' and no '.join(missing)}", remedy)
    affine, threshold = np.eye(4) if header is None else header.affine, settings.b0_threshold
    given, vectors = series.table or read_gradient_table(series.bval, series.bvec)
    if header and len(given) == header.volumes:
        given = _with_unweighted_found(series, given, vectors, threshold)
    bvalues, directions = interpret_gradients(
        given, vectors, affine, series.bvec, threshold, findings
    )
    if header is None:
        return None
    trace = ((bvalues > 0) & ~directions.any(axis=1))[: header.volumes]
    if header.volumes == 1 and (len(bvalues) > 1 or directions.any()):
        raise InputError(series.image, "is a 3-D image", "Give the whole series as one 4-D file.")
    check_count(len(bvalues), header.volumes, "b-values", series.bval, settings, findings)
    if trace.all():
        cause = "gives no direction to any volume"
        raise TraceOnly(series.bvec, cause, "Convert the original series, not its trace image.")
    if trace.any():
        findings.warn(
            "trace-volumes",
            "note",
            f"{name}, {volumes_named(np.flatnonzero(trace))}: a b-value but no direction, as in a "
            "scanner's trace image. Such volumes are left out of the outputs. If they are not "
            "trace images, correct the .bvec file.",
        )
    volumes = np.flatnonzero(~trace)
    return tuple(volumes.tolist()), bvalues[volumes], directions[volumes]


def _with_unweighted_found(
    series: RunFiles, bvalues: np.ndarray, vectors: np.ndarray, b0_threshold: float
) -> np.ndarray:
    """The b-values, corrected where a supposed trace image turns out to be a b=0 volume."""
    given = np.where(is_unweighted(bvalues, b0_threshold), 0.0, bvalues)
    undirected = np.all(np.abs(vectors) < 1e-6, axis=1)
    if not np.any(undirected & (given > 0)):
        return bvalues
    from shard_nipype.screening.tables import bvalues_of_undirected  # Numba is slow to import

    if (found := bvalues_of_undirected(series.image, given, undirected)) is None:
        return bvalues
    volumes = volumes_named(np.flatnonzero((given > 0) & (found.bvalues == 0)))
    series.findings.warn(
        "unlabelled-b0",
        "check",
        f"{series.image.name}, {volumes}: labelled as diffusion weighted, but without a direction "
        f"and as bright as b=0. This is explained if {found.cause}, and the b-values were "
        "corrected accordingly, also in the outputs. Check the .bval file.",
    )
    return found.bvalues


def _unweighted_volumes(series: RunFiles, header: Header, settings: Settings) -> tuple[int, ...]:
    if series.bval is None:
        if header.volumes > 1:
            series.findings.assumptions.append(
                f"{series.image.name} has no .bval, so all its volumes count as b=0."
            )
        return tuple(range(header.volumes))
    bvalues = series.table[0] if series.table else read_bvalues(series.bval)
    check_count(len(bvalues), header.volumes, "b-values", series.bval, settings, series.findings)
    volumes = np.flatnonzero(is_unweighted(bvalues, settings.b0_threshold))
    if not volumes.size:
        remedy = "Remove the field map, or pass --ignore fieldmaps."
        raise InputError(series.bval, "has no b=0 volume to estimate a field from", remedy)
    return tuple(volumes.tolist())


def _with_sequence_details(run: Run, sidecar: Sidecar, findings: Findings) -> Run:
    with findings.tolerating():
        run = replace(run, repetition_time=repetition_time(sidecar))
    with findings.tolerating():
        run = replace(run, echo_time=echo_time(sidecar))
    with findings.tolerating():
        if (fraction := sidecar.number("PartialFourier")) and fraction < 1:
            run = replace(run, partial_fourier=fraction)
    return replace(run, simulation_id=next(iter(sidecar.labels("SimulationID")), None))


def _note_overrides(series: RunFiles) -> None:
    if keys := series.sidecar.overridden:
        given = ", ".join(f"{key} = {series.sidecar.values[key]!s:.40}" for key in keys)
        series.findings.assumptions.append(f"{series.image.name}: the settings give {given}.")
