"""What a correction has found, from which its derivatives are written."""

from dataclasses import dataclass, fields

import numpy as np

from shard_nipype.finding import verdict
from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.geometry.output_grid import OutputGrid
from shard_nipype.geometry.resampling import Image, resample
from shard_nipype.io.tsv import Table
from shard_nipype.method import Method
from shard_nipype.model.bounds import within_bounds
from shard_nipype.model.nominal import at_nominal_gradients
from shard_nipype.model.qspace import Coefficients
from shard_nipype.motion.progress import History
from shard_nipype.outliers.weights import Weights
from shard_nipype.outputs.anatomy import Alignment
from shard_nipype.preprocessing.steps import Report
from shard_nipype.quality.assessment import Assessment
from shard_nipype.quality.expected_error import Accuracy
from shard_nipype.scanner.b0 import B0Field
from shard_nipype.scanner.field_check import FieldCheck
from shard_nipype.scanner.term import Scanner
from shard_nipype.settings import Settings


@dataclass(frozen=True)
class Space:
    """The result on one grid."""

    grid: OutputGrid
    coefficients: Coefficients  # of its box, in the reconstruction's axes
    measured: np.ndarray | None = None  # (i, j, k, volume): the series, unless it is the model

    @classmethod
    def of(
        cls,
        acquisition: Acquisition,
        grid: OutputGrid,
        fit: Coefficients,
        measured: np.ndarray | None,
        method: Method,
        threads: int,
    ) -> "Space":
        fit = at_nominal_gradients(fit, acquisition, grid.head, threads)
        if method.bounds_signal:
            fit = within_bounds(fit, acquisition.scan, threads)
        return cls(grid, fit, None if measured is None else measured.T)


@dataclass(frozen=True)
class Result:
    settings: Settings
    threads: int
    # The last values of these names in the table of steps.
    acquisition: Acquisition
    poses: np.ndarray
    weights: Weights
    mask: np.ndarray
    field: B0Field | None
    field_check: FieldCheck | None
    scanner: Scanner
    history: History
    restored: Coefficients
    metrics: dict[str, float]
    confounds: Table
    signal: dict[str, float]  # SNR and the like
    cnr: np.ndarray  # (shell, z, y, x)
    assessment: Assessment
    accuracy: Accuracy
    reports: list[Report]
    grid: OutputGrid | None  # unless it is the first run's
    fit: Coefficients | None
    measured: np.ndarray | None
    filled: np.ndarray | None
    alignment: Alignment | None  # with the anatomical image
    anat_grid: OutputGrid | None
    anat_fit: Coefficients | None
    anat_measured: np.ndarray | None

    @property
    def own_grid(self) -> OutputGrid:
        return self.grid or OutputGrid.of(self.acquisition)

    def reference_on(self, grid: OutputGrid) -> np.ndarray:
        """The lowest shell's mean, on its own grid or on `anat_grid`."""
        fit = (self.anat_fit if grid is self.anat_grid else self.fit) or self.restored
        mean = fit.shell_means()[0] * self.scanner.unit
        return grid.embed(np.maximum(mean, 0) if self.settings.method.bounds_signal else mean)

    def maps_on(self, grid: OutputGrid, maps: np.ndarray) -> np.ndarray:
        """Images (n, z, y, x) of the reconstruction, as a file on that grid holds them."""
        affine = self.acquisition.grid.affine
        return grid.embed(np.array([resample(Image(each, affine), grid.head) for each in maps]))

    def mask_on(self, grid: OutputGrid) -> np.ndarray:
        return self.maps_on(grid, self.mask[None])[..., 0] > 0.5

    def field_on(self, grid: OutputGrid) -> np.ndarray | None:
        """In Hz, and continued beyond the head."""
        if self.field is None:
            return None
        hz = Image(self.field.hz.values, self.field.affine)
        return grid.to_file_order(resample(hz, grid.whole, mode="nearest"))

    @property
    def warnings(self) -> tuple[str, ...]:
        later = self.field_check, self.assessment, self.accuracy, self.alignment
        sources = self.acquisition.scan, *self.reports, *later
        return tuple(dict.fromkeys(x for source in sources if source for x in source.warnings))

    @property
    def assumptions(self) -> tuple[str, ...]:
        found = (sentence for report in self.reports for sentence in report.assumptions)
        return (*self.acquisition.scan.assumptions, *found)

    @property
    def figures(self) -> dict[str, float]:
        """All quality measures. One that each run has is taken from the first."""
        figures = self.metrics | self.assessment.figures | self.signal | self.accuracy.figures
        figures |= (self.field_check or FieldCheck()).figures
        for run in reversed(self.acquisition.scan.runs):
            for report in self.reports:
                figures |= report.figures if report.name == run.image.name else {}
        if self.filled is not None:
            figures["filled_fraction"] = float(self.filled.round(5).mean())
        return figures | ({"anat_agreement": self.alignment.agreement} if self.alignment else {})

    @property
    def quality(self) -> dict[str, object]:
        """The columns of the QC table, but for the warnings' text."""
        outcome, reasons = verdict(self.warnings)
        judged = {"verdict": outcome, "verdict_reasons": ", ".join(reasons)}
        return {**self.figures, "num_warnings": len(self.warnings), **judged}


RESULT = [field.name for field in fields(Result)][2:]
