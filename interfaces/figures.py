"""The report's pictures of the data before and after correction."""

import errno
import logging
import shutil
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import Directory, File, TraitedSpec, traits

from shard_nipype.interfaces.state import StateInputSpec, StateStep
from shard_nipype.reports.planes import View

logger = logging.getLogger("shard_nipype")


class FiguresInputSpec(StateInputSpec):
    coefficients = File(exists=True, mandatory=True)
    derivatives = Directory(exists=True, mandatory=True, desc="holds the scan's derivatives")
    raw_files = traits.List(File(exists=True), mandatory=True, desc="each run, as loaded")
    denoised_files = traits.List(File(exists=True), desc="each run, denoised")
    noise_files = traits.List(File(exists=True), desc="each run's noise map")
    encodings_file = File(exists=True, desc="mean b=0 per phase encoding: before, after, labels")


class FiguresOutputSpec(TraitedSpec):
    figures = Directory(exists=True, desc="to be published as the subject's `figures` folder")


class Figures(StateStep):
    """Draw what a page cannot rebuild from the derivatives."""

    input_spec = FiguresInputSpec
    output_spec = FiguresOutputSpec

    def run_step(self, folder: Path) -> dict[str, Any]:
        figures = folder / "figures"
        try:
            self._draw(figures)
        except Exception as error:  # No picture is worth a finished correction.
            if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise
            logger.warning("its page will have no pictures: %r", error)
            logger.getChild("details").exception("Drawing failed")
            shutil.rmtree(figures, ignore_errors=True)
            figures.mkdir(exist_ok=True)
        return {"figures": str(figures)}

    def _draw(self, figures: Path) -> None:
        from shard_nipype.reports.figures import write_figures  # Spares other steps its imports.

        encodings_file = self.optional("encodings_file")
        write_figures(
            figures,
            self.load("acquisition").scan,
            Path(self.inputs.derivatives),
            self._mapped("raw_files"),
            self._corrected,
            denoised=self._mapped("denoised_files"),
            noise=self._mapped("noise_files"),
            encodings=_read_encodings(encodings_file) if encodings_file else None,
        )

    def _corrected(self, view: View) -> np.ndarray:
        acquisition, coefficients = self.load("acquisition"), self.load("coefficients")
        basis = coefficients.basis(acquisition.scan.shell_of_volume, acquisition.directions)
        seen = np.nan_to_num(view.sample(coefficients.images, acquisition.grid.affine))
        return basis @ seen / np.float32(self.load("estimate").gains[0])

    def _mapped(self, name: str) -> list[np.ndarray]:
        return [np.load(path, mmap_mode="r") for path in self.optional(name) or ()]


def _read_encodings(path: str) -> dict[str, np.ndarray]:
    with np.load(path) as arrays:
        return {name: arrays[name] for name in ("labels", "before", "after")}
