"""The pictures that need the acquired data, drawn once and stored beside the derivatives.

They are plain JPEG files. A JSON index gives each figure's section, title, caption and panes, so
that a page can be rebuilt from the output folder alone.
"""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from PIL import Image

from shard_nipype.io.text import read_json
from shard_nipype.model.qspace import fitted_bvalues
from shard_nipype.outputs.stored_tables import Columns, read_shots
from shard_nipype.quality.encodings import EncodingImages
from shard_nipype.quality.tensor import colour_anisotropy, tensor_volumes
from shard_nipype.reports.colours import colour_stops, coloured
from shard_nipype.reports.mosaic import bright_end, draw, grey
from shard_nipype.reports.planes import AXIAL, CORONAL, SAGITTAL, View, view_of
from shard_nipype.reports.scan_charts import shell_label
from shard_nipype.reports.stored import FIGURE_INDEX
from shard_nipype.scan import Scan

_HEADROOM = 1.15  # white lies this far above the bright end of the corrected brain
_MASK_CUTS = (
    [(AXIAL, fraction) for fraction in (0.08, 0.25, 0.42, 0.59, 0.76, 0.92)],
    [(normal, fraction) for normal in (CORONAL, SAGITTAL) for fraction in (0.25, 0.52, 0.75)],
)
# Distortion is worst low in the brain, and at its front.
_FIELD_CUTS = ((AXIAL, 0.35), (CORONAL, 0.62), (SAGITTAL, 0.55))


@dataclass(frozen=True)
class Figure:
    section: str
    name: str
    title: str
    caption: str
    panes: dict[str, Image.Image]  # by label; "Before" and "After" make a pair that flips
    scale: dict[str, Any] | None = None  # of the colours
    volume: int | None = None  # to be marked on the time axis


def write_figures(
    folder: Path,
    scan: Scan,
    derivatives: Path,
    raw: Sequence[np.ndarray],
    corrected: Callable[[View], np.ndarray],
    *,
    denoised: Sequence[np.ndarray] = (),
    noise: Sequence[np.ndarray] = (),
    encodings: EncodingImages | None = None,
    more: Sequence[Figure] = (),
) -> None:
    """Draw a scan's pictures into `folder`. Arrays are in stack order, and lists have one per run.

    `corrected` gives the corrected series in a view, as (volume, pixel). `more` were drawn
    elsewhere.
    """
    maker = _FigureMaker(scan, derivatives)
    # Each is saved before the next is drawn, in the same memory.
    figures = chain(
        maker.corrections(raw, corrected(maker.view)),
        maker.expected_error(),
        maker.mask_outline(),
        maker.field(),
        more,
        maker.encodings(encodings.labels, encodings.before, encodings.after) if encodings else (),
        maker.denoising(raw, denoised, noise) if noise else (),
    )
    folder.mkdir(parents=True, exist_ok=True)
    index = {"Figures": [_save(figure, folder, scan.name) for figure in figures]}
    (folder / (scan.name + FIGURE_INDEX)).write_text(json.dumps(index, indent=1))


def worst_volume(shots: Columns, candidates: np.ndarray) -> tuple[int, float]:
    """The volume whose shots of the brain have least weight, and the share that it lost.

    Between volumes that lost the same percentage, the larger residual decides.
    """
    ranks = []
    for volume in candidates:
        chosen = (shots["volume"] == volume) & np.isfinite(shots["residual"])
        if chosen.any():
            lost = round(1 - shots["weight"][chosen].mean(), 2)
            ranks.append((lost, shots["residual"][chosen].mean(), volume))
    lost, _, volume = max(ranks, default=(0.0, 0.0, candidates[0]))
    return int(volume), float(lost)


class _FigureMaker:
    """Draws the figures of one scan, all on the grid of its derivatives."""

    def __init__(self, scan: Scan, derivatives: Path) -> None:
        self.scan = scan
        self.prefix = str(derivatives / scan.name)
        affine = nib.Nifti1Image.from_filename(self._path("_desc-brain_mask.nii.gz")).affine
        self.affine = affine[:, [*scan.runs[0].stack_axes, 3]]
        self.sidecar = read_json(self._path("_desc-preproc_dwi.json"))
        self.mask = self._image("_desc-brain_mask.nii.gz") > 0
        self.view = view_of(self.mask, self.affine)
        self.brain = self._brain(self.view)

    def _path(self, suffix: str) -> Path:
        return Path(self.prefix + suffix)

    def _image(self, suffix: str) -> np.ndarray:
        image = nib.Nifti1Image.from_filename(self._path(suffix)).get_fdata(dtype=np.float32)
        return np.ascontiguousarray(self.scan.runs[0].to_stack_order(image))

    def _brain(self, view: View) -> np.ndarray:
        return view.sample(self.mask, self.affine) > 0

    def _pair(self, before: np.ndarray, after: np.ndarray, white: float) -> dict[str, Image.Image]:
        return _before_after(self.view, grey(before, white), grey(after, white))

    def corrections(self, raw: Sequence[np.ndarray], after: np.ndarray) -> Iterator[Figure]:
        runs = zip(self.scan.runs, raw, self.sidecar["RunGains"], strict=True)
        before = np.concatenate(
            [gain * self.view.sample(series, run.stack_affine) for run, series, gain in runs]
        )
        shots = read_shots(self._path("_desc-shots_timeseries.tsv"))
        for index, shell in enumerate(self.scan.shells):
            volumes = np.flatnonzero(np.array(self.scan.shell_of_volume) == index)
            means = _mean(before[volumes]), _mean(after[volumes])
            title, name = shell_label(shell.bvalue, shell.span), f"b{shell.bvalue:.0f}"
            count = f"{len(volumes)} volume{'s' * (len(volumes) > 1)}"
            white = _HEADROOM * bright_end(means[1][self.brain])
            yield Figure("mean", f"mean{name}", title, count, self._pair(*means, white))

            worst, lost = worst_volume(shots, volumes)
            white = _HEADROOM * bright_end(after[worst, self.brain])
            panes = self._pair(before[worst], after[worst], white)
            reason = (
                f"{lost:.0%} of its data were rejected" if lost else "it has the largest residual"
            )
            caption = f"volume {worst}: {reason}"
            yield Figure("worst", f"worst{name}", title, caption, panes, volume=worst)

            # The tensor fit needs a value where a run has none.
            for series, mean in zip((before, after), means, strict=True):
                series[volumes] = np.where(np.isnan(series[volumes]), mean, series[volumes])
        yield from self._anisotropy(before, after)

    def _anisotropy(self, before: np.ndarray, after: np.ndarray) -> Iterator[Figure]:
        bvalues = fitted_bvalues(self.scan)
        chosen = tensor_volumes(bvalues, self.scan.directions)
        if chosen is None:
            return
        directions, pictures = self.scan.directions, []
        for series in (before, after):
            signal = np.nan_to_num(series[chosen][:, self.brain])
            colours = np.zeros((len(self.brain), 3))
            colours[self.brain] = colour_anisotropy(signal, bvalues[chosen], directions[chosen])
            pictures.append(colours)
        # Infants' tracts would be too dim on an adult's scale.
        anisotropy = np.linalg.norm(pictures[1][self.brain], axis=1)
        full = round(float(np.clip(bright_end(anisotropy), 0.3, 0.7)), 1)
        yield Figure(
            "anisotropy",
            "anisotropy",
            f"Tensor fit up to b = {bvalues[chosen].max():.0f}",
            f"within the mask; full brightness at FA {full}",
            self._pair(pictures[0], pictures[1], full),
        )

    def expected_error(self) -> Iterator[Figure]:
        if not (path := self._path("_stat-error_dwimap.nii.gz")).exists():
            return
        maps = nib.Nifti1Image.from_filename(path).get_fdata(dtype=np.float32)
        for index, shell in enumerate(self.scan.shells):
            errors = self.scan.runs[0].to_stack_order(maps[..., index])
            pixels = self.view.sample(np.ascontiguousarray(errors), self.affine)
            top = float(f"{1.5 * bright_end(pixels[self.brain]):.2g}")
            yield Figure(
                "error",
                f"errorb{shell.bvalue:.0f}",
                shell_label(shell.bvalue, shell.span),
                "in percent of the mean b = 0",
                {"": draw(self.view, coloured(pixels, 0, top, "magma"))},
                _scale("magma", 0, top, "%"),
            )

    def mask_outline(self) -> Iterator[Figure]:
        reference = self._image("_dwiref.nii.gz")
        white = _HEADROOM * bright_end(reference[self.mask])
        for name, cuts in zip(("axial", "upright"), _MASK_CUTS, strict=True):
            # A wide margin shows brain that the mask missed.
            view = view_of(self.mask, self.affine, cuts, margin=0.15)
            pixels = grey(view.sample(reference, self.affine), white)
            yield Figure("mask", f"mask{name}", "", "", {"": draw(view, pixels, self._brain(view))})

    def field(self) -> Iterator[Figure]:
        if self.sidecar["Steps"]["Field"] == "none":
            return
        field = self._image("_desc-preproc_fieldmap.nii.gz")
        view = view_of(self.mask, self.affine, _FIELD_CUTS)
        limit = float(f"{1.3 * bright_end(np.abs(field[self.mask])):.2g}")
        pixels = coloured(view.sample(field, self.affine), -limit, limit, "RdBu_r")
        brain = self._brain(view)
        pixels[~brain] //= 4
        scale = _scale("RdBu_r", -limit, limit, "Hz")
        panes = {"": draw(view, pixels, brain)}
        yield Figure("field", "field", "B0 field", "dimmed outside the mask", panes, scale)

    def encodings(
        self, labels: list[str], before: np.ndarray, after: np.ndarray
    ) -> Iterator[Figure]:
        view = view_of(self.mask, self.affine, _FIELD_CUTS, margin=0.15)
        brain = self._brain(view)
        before, after = (view.sample(x, self.scan.runs[0].stack_affine) for x in (before, after))
        white = _HEADROOM * bright_end(after[:, brain])
        before, after = grey(before, white), grey(after, white)
        names = [str(label) for label in labels]
        for index, name in enumerate(names):
            panes = _before_after(view, before[index], after[index], brain)
            caption = "b = 0, aligned for motion, with the mask's outline"
            yield Figure("encodings", f"encoding{index}", f"Phase encoding {name}", caption, panes)
        for index, name in enumerate(names):
            if f"{name}-" in names:
                channels = [index, names.index(f"{name}-"), index]
                yield Figure(
                    "encodings",
                    f"opposed{index}",
                    f"{name} in magenta over {name}- in green",
                    "grey where they agree",
                    _before_after(view, before[channels].T, after[channels].T),
                )

    def denoising(
        self, raw: Sequence[np.ndarray], denoised: Sequence[np.ndarray], noise: Sequence[np.ndarray]
    ) -> Iterator[Figure]:
        for index, run in enumerate(self.scan.runs):
            volume = int(np.argmax(run.bvalues))
            # Interpolation would smooth the noise.
            sample = partial(self.view.sample, affine=run.stack_affine, order=0)
            sigma = sample(noise[index])
            if not (sigma > 0).any():
                continue
            where = f", run {index + 1}" if len(self.scan.runs) > 1 else ""
            top = float(f"{1.5 * bright_end(sigma[self.brain]):.2g}")
            yield Figure(
                "noise",
                f"noise{index}",
                f"Noise level{where}",
                "standard deviation σ, in image units",
                {"": draw(self.view, coloured(sigma, 0, top, "magma"), self.brain)},
                _scale("magma", 0, top, ""),
            )
            if not denoised:
                continue
            removed = sample(raw[index][volume] - denoised[index][volume])
            removed /= np.where(sigma > 0, sigma, np.nan)
            yield Figure(
                "noise",
                f"removed{index}",
                f"Removed{where}",
                f"from a volume at b = {run.bvalues[volume]:.0f}",
                {"": draw(self.view, grey(removed + 3, 6))},
                _scale("gray", -3, 3, "σ"),
            )


def _mean(series: np.ndarray) -> np.ndarray:
    """Over the volumes that have a value."""
    return np.nansum(series, axis=0) / np.maximum(np.isfinite(series).sum(axis=0), 1)


def _before_after(
    view: View, before: np.ndarray, after: np.ndarray, outline: np.ndarray | None = None
) -> dict[str, Image.Image]:
    return {"Before": draw(view, before, outline), "After": draw(view, after, outline)}


def _scale(colours: str, low: float, high: float, unit: str) -> dict[str, Any]:
    return {"Colours": colour_stops(colours), "Low": low, "High": high, "Unit": unit}


def _save(figure: Figure, folder: Path, prefix: str) -> dict[str, Any]:
    panes = []
    for label, picture in figure.panes.items():
        name = f"{prefix}_desc-{figure.name}_{label.lower() or 'map'}.jpg"
        picture.save(folder / name, quality=88, subsampling=0)
        panes.append({"Label": label, "File": name})
    return {
        "Section": figure.section,
        "Title": figure.title,
        "Caption": figure.caption,
        "Panes": panes,
        "Scale": figure.scale,
        "Volume": figure.volume,
    }
