"""The runs and reversed b=0 images of a scan that is in no dataset: plain files, or arrays."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from shard_nipype.errors import InputError
from shard_nipype.io.carried import SCHEME, GradientTable, find_table
from shard_nipype.io.config import absolute
from shard_nipype.io.findings import Findings
from shard_nipype.io.headers import ArrayImage, Header, read_header
from shard_nipype.io.mif import AXIS_KEYS, direction_name, is_mif
from shard_nipype.io.names import Entities, entities_of, stem_of
from shard_nipype.io.sidecars import Sidecar, beside, read_sidecar
from shard_nipype.io.text import read_json
from shard_nipype.planning.companions import Companions
from shard_nipype.planning.encodings import world_direction
from shard_nipype.planning.merging import is_signed
from shard_nipype.planning.runs import RunFiles, resolve_epi
from shard_nipype.planning.scans import Outcome
from shard_nipype.scan import SAME_DIRECTION, Scan
from shard_nipype.settings import Settings

_DIRECTION = "PhaseEncodingDirection"


@dataclass(frozen=True)
class PlainRun:
    """A series as it was given. What is left out is looked for beside it, or in its header."""

    image: Path
    bval: Path | None = None
    bvec: Path | None = None
    sidecar: Path | None = None
    phase: Path | None = None
    grad: Path | None = None  # a gradient table in MRtrix3's format
    # In place of files:
    table: GradientTable | None = None
    metadata: Mapping[str, Any] | None = None
    metadata_name: str = "metadata"


def with_images(
    settings: Settings, *, mask: Path | None, field: Path | None, anat: Path | None
) -> Settings:
    """The images that are arguments take the place of those in the settings.

    An anatomical image that has no other purpose asks for outputs in its space.
    """
    given: dict[str, Any] = {"mask": absolute(mask)} if mask else {}
    if field and "fieldmaps" not in settings.ignore:
        given["field"] = absolute(field)
        if isinstance(field, ArrayImage):
            given |= {"field_units": "Hz", "field_volume": settings.field_volume or 0}
    if anat:
        given["anat"] = absolute(anat)
        if not (settings.field_from_anat or "anat" in settings.output_spaces):
            given["output_spaces"] = (*settings.output_spaces, "anat")
    return settings.model_copy(update=given)


def as_session(runs: Sequence[PlainRun], settings: Settings) -> list[RunFiles]:
    """The runs keep the order in which they were given."""
    images, session = [absolute(run.image) for run in runs], []
    real = [os.path.realpath(image) for image in images]
    for position, (run, entities) in enumerate(zip(runs, _entities(images), strict=True)):
        image = images[position]
        if real[position] in real[:position]:
            raise InputError(image, "is given twice", "Give each run once.")
        series = RunFiles(image, entities, Sidecar(image), Findings(), position=position)
        series.phase = run.phase and absolute(run.phase)
        with series.findings.collecting():
            series.sidecar = _sidecar(run, series, settings)
        with series.findings.collecting():
            _add_table(run, series, needed=True)
        session.append(series)
    return session


def _entities(images: Sequence[Path]) -> list[Entities]:
    """BIDS names of one session are kept. Otherwise the first file names the scan."""
    named = list(map(entities_of, images))
    bids = all(next(iter(each), None) == "sub" and each["suffix"] == "dwi" for each in named)
    if bids and len({(each["sub"], each.get("ses")) for each in named}) == 1:
        return named
    label = re.sub(r"[^a-zA-Z0-9]", "", stem_of(images[0]).removeprefix("sub-")) or "scan"
    numbers = [{"run": str(n + 1)} if len(images) > 1 else {} for n in range(len(images))]
    return [{"sub": label} | number | {"suffix": "dwi"} for number in numbers]


def _sidecar(run: PlainRun, series: RunFiles, settings: Settings) -> Sidecar:
    image, findings = series.image, series.findings
    files = [absolute(path) for path in [run.sidecar or beside(image, ".json")] if path]
    sidecar = read_sidecar(image, files, series.entities, settings.metadata)
    sidecar.update((run.metadata or {}).items(), run.metadata_name)
    if not is_mif(image):
        return sidecar
    for path in files:
        if keys := [x for x in AXIS_KEYS if x in read_json(path) and x not in sidecar.values]:
            text = (
                f"{path.name}: its {' and '.join(keys)} cannot be applied to {image.name}, whose "
                "axes may differ from the NIfTI's. Convert the NIfTI with mrconvert -json_import."
            )
            findings.warn("mif-sidecar", "check", text)
    header = read_header(image)
    if header.slice_directions and sidecar.sources["SliceEncodingDirection"] == image:
        first, *others = header.slice_directions
        if others:
            text = (
                f"{image.name} does not say which way its slices run: {first} is assumed, but it "
                f"could be {' or '.join(others)}. Give --metadata SliceEncodingDirection=DIRECTION."
            )
            findings.warn("mif-slice-direction", "check", text)
        else:
            findings.assumptions.append(
                f"{image.name} has no SliceEncodingDirection, so its slices are taken to run along "
                f"{first}."
            )
    return sidecar


def _add_table(run: PlainRun, series: RunFiles, *, needed: bool) -> None:
    header = read_header(series.image)
    bval, bvec, grad = (path and absolute(path) for path in (run.bval, run.bvec, run.grad))
    if table := run.table or find_table(header, bval, bvec, grad):
        series.bval, series.bvec = table.bval, table.bvec
        series.table = table.bvalues, table.vectors
    elif not needed:
        series.bval = beside(series.image, ".bval")
    elif header.strides:
        remedy = "Import one with mrconvert -fslgrad, or give a .bval and a .bvec."
        raise InputError(series.image, f"has no gradient table ({SCHEME})", remedy)
    else:
        given = {".bval": bval, ".bvec": bvec}
        ends = [end for end, path in given.items() if not (path or beside(series.image, end))]
        cause = "has no " + " and no ".join(stem_of(series.image) + end for end in ends)
        raise InputError(series.image, cause, "Put the gradient files beside it, or name them.")


class ReversedImages(Companions):
    """Stands for the `_epi` field maps of a dataset."""

    def __init__(self, images: Sequence[PlainRun]) -> None:
        super().__init__()
        self._images = images

    def epi_maps(
        self, runs: Sequence[RunFiles], settings: Settings, findings: Findings
    ) -> list[RunFiles]:
        return [_reversed_series(image, runs[0], settings) for image in self._images]

    def check_used(self, scan: Scan, settings: Settings) -> None:
        """A dataset may hold a map that is of no use, but one that is named is meant to be used."""
        for image in (absolute(each.image) for each in self._images):
            if image in scan.files or "fieldmaps" in settings.ignore:
                continue
            reasons = [warning for warning in scan.warnings if image.name in warning]
            if settings.field:
                reasons = ["A field is given too, with --field."]
            elif not settings.estimate_field:
                reasons = ["Field estimation is off (see --no-field-estimation and --preset)."]
            raise InputError(image, "would not be used", " ".join([*reasons, "Or leave it out."]))


def _reversed_series(given: PlainRun, first: RunFiles, settings: Settings) -> RunFiles:
    image = absolute(given.image)
    entities = entities_of(image) | {"sub": first.entities["sub"], "suffix": "epi"}
    series = RunFiles(image, entities, Sidecar(image), Findings())
    # A direction that is set for all files is meant for the runs.
    overrides = tuple(
        x.model_copy(update={"values": tuple(y for y in x.values if x.where or y[0] != _DIRECTION)})
        for x in settings.metadata
    )
    header = read_header(image)
    series.sidecar = _sidecar(given, series, settings.model_copy(update={"metadata": overrides}))
    _add_table(given, series, needed=False)
    if is_signed(first) and len(set(first.run.encodings)) == 1:
        _assume_reversed(series, header, first)
    resolve_epi(series, settings)
    return series


def _assume_reversed(series: RunFiles, header: Header, first: RunFiles) -> None:
    """What an image does not state follows from its being the reverse of the first run."""
    sidecar, encoding = series.sidecar, first.run.encodings[0]
    assert encoding is not None
    if sidecar.get("pe_scheme"):
        return
    cosines = world_direction(first.run, encoding) @ (header.affine[:3, :3] / header.voxel_sizes)
    axis, assumed = int(np.abs(cosines).argmax()), dict[str, Any]()
    if not sidecar.get(_DIRECTION) and abs(cosines[axis]) > SAME_DIRECTION:
        assumed[_DIRECTION] = direction_name(axis, -int(np.sign(cosines[axis])))
    timed = sidecar.get("TotalReadoutTime") or sidecar.get("EffectiveEchoSpacing")
    if encoding.readout and not timed and header.grid[axis] == first.run.shape[encoding.axis]:
        assumed["TotalReadoutTime"] = encoding.readout
    if first.run.echo_time and not sidecar.get("EchoTime"):
        assumed["EchoTime"] = first.run.echo_time
    if assumed:
        sidecar.update(assumed.items(), series.image)
        listed = ", ".join(f"{key} {value}" for key, value in assumed.items())
        series.findings.assumptions.append(
            f"{series.image.name} is taken to be the reverse of {first.image.name}, with {listed}."
        )


def only_scan(outcomes: Sequence[Outcome], session: Sequence[RunFiles]) -> Scan:
    """The one scan that holds every run, or an error that lists every problem."""
    if problems := [problem for each in outcomes for problem in each.problems]:
        first, *rest = {str(problem): problem for problem in problems}.values()
        raise type(first)(first.source, first.cause, "\n".join([first.mend, *map(str, rest)]))
    scan = next(each.scan for each in outcomes if each.scan)
    for image in (series.image for series in session if series.image not in scan.images):
        said = (*scan.warnings, *scan.assumptions)
        reasons = [text for text in said if "merged with" in text or "is left out" in text]
        cause = f"cannot be corrected as one scan with {scan.run_names}"
        raise InputError(image, cause, " ".join([*reasons, "Correct it on its own."]))
    return scan
