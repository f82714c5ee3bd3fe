"""The report's pictures of the data before and after correction."""

import errno
import shutil
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import Directory, File, TraitedSpec, traits

from shard_nipype.interfaces.scan_step import Inputs, ScanInputSpec, ScanStep, file_of, logger
from shard_nipype.io.stack_images import map_stack
from shard_nipype.outputs.anatomy import read_anatomy
from shard_nipype.preprocessing.noise_level import noise_map
from shard_nipype.reports.planes import View


class FiguresInputSpec(ScanInputSpec):
    coefficients_file = file_of("coefficients", mandatory=True)
    gains_file = file_of("gains", mandatory=True)
    derivatives = Directory(exists=True, mandatory=True, desc="holds the scan's derivatives")
    measured_file = File(exists=True, desc="from RestoreMeasured; by default, the model is shown")
    raw_files = traits.List(File(exists=True), mandatory=True, desc="each run, as loaded")
    denoised_files = traits.List(File(exists=True), desc="each run, denoised")
    noise_files = traits.List(File(exists=True), desc="each run's map from MP-PCA")
    encodings_file = File(exists=True, desc="mean b=0 per phase encoding: before, after, labels")


class FiguresOutputSpec(TraitedSpec):
    figures = Directory(exists=True, desc="to be published as the subject's `figures` folder")


class Figures(ScanStep):
    """Draw what a page cannot rebuild from the derivatives."""

    input_spec = FiguresInputSpec
    output_spec = FiguresOutputSpec

    def correct(self, given: Inputs, folder: Path) -> dict[str, Any]:
        figures = folder / "figures"
        try:
            self._draw(given, figures)
        except Exception as error:  # No picture is worth a finished correction.
            if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise
            logger.warning("its page will have no pictures: %r", error)
            logger.getChild("details").exception("Drawing failed")
            shutil.rmtree(figures, ignore_errors=True)
            figures.mkdir(exist_ok=True)
        return {"figures": str(figures)}

    def _draw(self, given: Inputs, figures: Path) -> None:
        from shard_nipype.reports.figures import write_figures  # Spares other steps its imports.
        from shard_nipype.reports.overlay import anatomy_figures

        scan, encodings_file, overlays = given.acquisition.scan, self.optional("encodings_file"), []
        if anatomy := scan.anatomy:
            stem = Path(self.inputs.derivatives, f"{scan.name}_space-{anatomy.space}")
            overlays = list(anatomy_figures(stem, read_anatomy(anatomy.image), anatomy.space))
        write_figures(
            figures,
            scan,
            Path(self.inputs.derivatives),
            _mapped(given, "raw_files"),
            partial(_corrected, given),
            denoised=_mapped(given, "denoised_files"),
            noise=_mapped(given, "noise_files") or _recorded_noise(given),
            encodings=_read_encodings(encodings_file) if encodings_file else None,
            more=overlays,
        )


def _corrected(given: Inputs, view: View) -> np.ndarray:
    acquisition, coefficients = given.acquisition, given.coefficients
    if path := given.get("measured_file"):
        return np.nan_to_num(view.sample(*map_stack(path, acquisition.scan.runs[0])[:2]))
    basis = coefficients.basis(acquisition.scan)
    seen = np.nan_to_num(view.sample(coefficients.images, acquisition.grid.affine))
    return basis @ seen * np.float32(given.gains.unit)


def _recorded_noise(given: Inputs) -> list[np.ndarray]:
    stacks = given.acquisition.stacks if given.settings.fits_noise else ()
    return [noise_map(stack.noise, stack.run.stack_shape) for stack in stacks]


def _mapped(given: Inputs, name: str) -> list[np.ndarray]:
    pairs = zip(given.get(name) or (), given.acquisition.scan.runs, strict=False)
    return [map_stack(path, run)[0] for path, run in pairs]


def _read_encodings(path: str) -> dict[str, np.ndarray]:
    with np.load(path) as arrays:
        return {name: arrays[name] for name in ("labels", "before", "after")}
