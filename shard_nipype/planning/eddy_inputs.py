"""The scan that the inputs of FSL's eddy make up, read as that program reads them."""

import os
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np

from shard_nipype.errors import InputError, volumes_named
from shard_nipype.finding import Finding
from shard_nipype.geometry.smooth_image import transformed
from shard_nipype.io.config import load_settings
from shard_nipype.io.findings import Findings
from shard_nipype.io.flirt import read_rigid_matrix, world_to_fsl
from shard_nipype.io.gradients import interpret_gradients, read_gradient_table
from shard_nipype.io.headers import Header, array_image, read_header
from shard_nipype.io.images import read_image
from shard_nipype.io.names import IMAGE_EXTENSIONS
from shard_nipype.io.sidecars import read_sidecar
from shard_nipype.io.text import read_table, read_vector
from shard_nipype.io.topup import movpar_beside
from shard_nipype.planning.companions import Companions
from shard_nipype.planning.runs import RunFiles
from shard_nipype.planning.scans import resolve_session
from shard_nipype.planning.slices import Shots, multiband_groups
from shard_nipype.scan import Scan
from shard_nipype.scanner.b0 import B0Field
from shard_nipype.settings import Settings

_ENTITIES = {"sub": "eddy", "suffix": "dwi"}
_HEAD_RADIUS_MM = 50.0


@dataclass(frozen=True)
class EddyInputs:
    """By the names of eddy's options."""

    imain: Path
    mask: Path
    acqp: Path
    index: Path
    bvals: Path
    bvecs: Path
    topup: Path | None = None
    field: Path | None = None
    field_mat: Path | None = None
    slspec: Path | None = None
    json: Path | None = None
    mb: int = 1
    mb_offs: int = 0
    mporder: int = 0
    flm: str = "quadratic"
    config_file: Path | None = None  # ours


@dataclass(frozen=True)
class EddyPlan:
    scan: Scan
    settings: Settings
    inputs: EddyInputs
    table: tuple[np.ndarray, np.ndarray]  # the b-values and the vectors, as they were given

    def confirmed(self, scan: Scan) -> Scan:
        """The scan, unless a volume was left out or its tables were repaired.

        The caller would show no warning, and go on with its own tables.
        """
        inputs, affine = self.inputs, np.array(scan.runs[0].affine)
        if lost := set(range(len(self.table[0]))).difference(*(x.volumes for x in scan.runs)):
            cause = f"gives {volumes_named(lost)} a b-value but no direction, like a trace image"
            remedy = "Correct the vectors, or remove such volumes from the series and its tables."
            raise InputError(inputs.bvecs, cause, remedy)
        bvalues, directions = interpret_gradients(
            *self.table, affine, inputs.bvecs, self.settings.b0_threshold, Findings()
        )
        wrong = ~np.isclose(bvalues, scan.bvalues) | ~np.isclose(directions, scan.directions).all(1)
        if wrong.any():
            cause = f"the images contradict the gradients of {volumes_named(np.flatnonzero(wrong))}"
            remedy = f"Check that it and {inputs.bvecs.name} are the series' own, and in its order."
            raise InputError(inputs.bvals, cause, remedy)
        given, seen = (
            [x for run in each.runs for x in run.encodings] for each in (self.scan, scan)
        )
        if self.scan.field and given != seen:
            volumes = volumes_named(x for x, each in enumerate(given) if each != seen[x])
            cause = f"the images contradict the phase encodings of {volumes}"
            raise InputError(
                inputs.index, cause, f"Give each volume its row of {inputs.acqp.name}."
            )
        return scan

    def confirmed_field(self, field: B0Field | None) -> B0Field | None:
        """Callers hide warnings, and would take a series that is still distorted for corrected."""
        if field is None and (given := self.inputs.topup or self.inputs.field):
            remedy = "Check it against --acqp and --index, or leave it out to keep the distortion."
            raise InputError(given, "cannot be applied, as the warning above says", remedy)
        return field


def plan_eddy(inputs: EddyInputs) -> EddyPlan:
    header, findings = read_header(find_image(inputs.imain, "--imain")), Findings()
    settings = _settings(inputs, header, findings)
    # A sidecar that was not named is not read: it may predate a crop or a flip.
    sidecar = read_sidecar(
        header.path, [inputs.json] if inputs.json else [], _ENTITIES, settings.metadata
    )
    series = RunFiles(header.path, _ENTITIES, sidecar, findings, inputs.bvals, inputs.bvecs)
    (outcome,) = resolve_session([series], Companions(), settings)
    if outcome.scan is None:
        raise outcome.problems[0]
    scan = _with_shots(outcome.scan, inputs)
    if inputs.topup:
        scan = replace(scan, warnings=(*scan.warnings, *_topup_pose_warnings(inputs, header)))
    plan = EddyPlan(scan, settings, inputs, read_gradient_table(inputs.bvals, inputs.bvecs))
    plan.confirmed(scan)
    return plan


def without_extension(name: Path) -> str:
    text = str(name)
    return next((text.removesuffix(end) for end in IMAGE_EXTENSIONS if text.endswith(end)), text)


def find_image(name: Path, option: str) -> Path:
    """FSL names an image with any extension, or with none."""
    if name.name.endswith(IMAGE_EXTENSIONS) and os.path.lexists(name):
        return name
    stem = without_extension(name)
    found = [path for end in IMAGE_EXTENSIONS if os.path.lexists(path := Path(stem + end))]
    if len(found) > 1:
        cause = f"could be {found[0].name} or {found[1].name}"
        raise InputError(name, cause, f"Give {option} with its extension, or remove one of them.")
    if not found and os.path.exists(f"{stem}.hdr"):
        raise InputError(name, "is a pair of .hdr and .img", "Convert it to .nii or .nii.gz.")
    if not found and not name.is_file():
        raise InputError(name, "does not exist, also not with .nii or .nii.gz", f"Check {option}.")
    return found[0] if found else name


def _settings(inputs: EddyInputs, series: Header, findings: Findings) -> Settings:
    """Nothing is done to the noise, and no field is applied but the caller's."""
    settings = load_settings(
        inputs.config_file,
        denoise_method="auto",  # it denoises the fit alone, and the series gets its noise back
        unringing_method="none",
        noise_floor="off",
        output_series="model",
        estimate_field=False,
        acqparams=inputs.acqp,
        index=inputs.index,
        slice_order=inputs.slspec,
        multiband=inputs.mb if inputs.mb > 1 and (inputs.slspec or inputs.json) else None,
        ignore=() if inputs.slspec or inputs.json else "slicetiming",
        method={"eddy_currents": "off"} if inputs.flm == "movement" else None,
    )
    mask = _on_series(find_image(inputs.mask, "--mask"), series, None, findings)
    given: dict[str, object] = {"mask": mask, "mask_volume": 0, "field": None, "field_volume": 0}
    if inputs.topup:
        given["field"] = _topup_coefficients(inputs.topup)
    if inputs.field:
        matrix = read_rigid_matrix(inputs.field_mat) if inputs.field_mat else None
        field = _on_series(find_image(inputs.field, "--field"), series, matrix, findings)
        given |= {"field": field, "field_units": "Hz"}
    return settings.model_copy(update=given)


def _topup_coefficients(name: Path) -> Path:
    base = without_extension(name).removesuffix("_fieldcoef")
    return find_image(Path(f"{base}_fieldcoef"), "--topup")


def _on_series(path: Path, series: Header, matrix: np.ndarray | None, findings: Findings) -> Path:
    """An image where FSL would put it: by its voxels and any FLIRT `matrix`, not by its header.

    One on another grid, which eddy does not take without a matrix, stays where its header says.
    """
    header = read_header(path)
    like = header.grid == series.grid and np.allclose(header.voxel_sizes, series.voxel_sizes, 0.01)
    if matrix is None and (header.same_grid(series) or header.grid != series.grid):
        return path
    own = world_to_fsl(header.affine, header.grid) @ header.affine
    if matrix is None and not like:  # its header has lost the voxel size
        own = np.diag([*series.voxel_sizes / header.voxel_sizes, 1]) @ own
    to_series = own if matrix is None else matrix @ own
    affine = np.linalg.solve(world_to_fsl(series.affine, series.grid), to_series)
    corners = np.array(list(product(*((0, length - 1) for length in header.grid)))).T
    apart = transformed(affine, corners) - transformed(header.affine, corners)
    distance = np.linalg.norm(apart, axis=0).max()
    if matrix is None and distance > series.voxel_sizes.min() / 2:
        text = (
            f"{path.name} is laid on the voxels of {series.path.name}, as in FSL, although its "
            f"header puts it up to {distance:.0f} mm from there. Check that the two match."
        )
        findings.warn("eddy-header-differs", "check", text)
    return array_image(str(path), read_image(path)[0], affine)


def _with_shots(scan: Scan, inputs: EddyInputs) -> Scan:
    """Without --mporder, the shots only group the outliers."""
    run = scan.runs[0]  # all are parts of one file
    if inputs.mporder and not run.timed:
        source = inputs.json or "--mporder"
        cause = "has no usable SliceTiming" if inputs.json else "needs the order of the slices"
        raise InputError(source, cause, "Give --slspec or --json, or leave out --mporder.")
    shots = run.shots if run.timed else _multiband_shots(run.stack_shape[0], inputs)
    timed = bool(inputs.mporder)
    return replace(scan, runs=tuple(replace(x, shots=shots, timed=timed) for x in scan.runs))


def _multiband_shots(slices: int, inputs: EddyInputs) -> Shots:
    """--mb_offs says that the bottom (-1) or the top (1) slice was removed."""
    acquired, below = slices + abs(inputs.mb_offs), int(inputs.mb_offs < 0)
    if acquired % inputs.mb or acquired == inputs.mb:
        cause = f"{acquired} slices cannot be divided into equal shots of {inputs.mb}"
        raise InputError("--mb", cause, "Check it and --mb_offs, or give --slspec.")
    groups = multiband_groups(acquired, inputs.mb)
    shots = (tuple(x - below for x in group if 0 <= x - below < slices) for group in groups)
    return tuple(filter(None, shots))


def _topup_pose_warnings(inputs: EddyInputs, series: Header) -> list[str]:
    """The index names rows of topup's movements too. The first volume's should be at rest."""
    assert inputs.topup is not None
    movpar = movpar_beside(_topup_coefficients(inputs.topup))
    row = int(read_vector(inputs.index)[0])
    if not movpar.exists() or row > len(movements := read_table(movpar)):
        return []
    distance = np.linalg.norm(movements[row - 1] * np.repeat([1, _HEAD_RADIUS_MM], 3))
    if distance < series.voxel_sizes.min() / 2:
        return []
    text = (
        f"The field and the mask are taken to fit the first volume, but row {row} of {movpar.name} "
        f"puts that volume {distance:.1f} mm from topup's first input. Run topup with the first "
        f"volume of {series.path.name} first."
    )
    return [Finding("eddy-topup-moved", "check", text)]
