"""Shading that differs between runs, as where only one has the scanner's coil normalisation.

It is measured once, on unwarped mean images of the lowest shell, where neither anisotropy nor the
field's stretch can pass for it. The outputs keep the first run's shading.
"""

from dataclasses import dataclass

import numpy as np

from shard_nipype.geometry.smooth_image import transformed
from shard_nipype.method import Epoch, Method
from shard_nipype.scan import Scan
from shard_nipype.scanner.blocks import Blocks
from shard_nipype.scanner.field_agreement import shading_polynomials
from shard_nipype.scanner.gains import percent_in_brain
from shard_nipype.scanner.term import ByVolume, Description, Scene, Term

_MOST = 1.5  # of the log gain: far outside the brain, no data hold the polynomial


@dataclass(frozen=True)
class RunShading(Term):
    shading: np.ndarray  # (run, polynomial): the log gain's coefficients
    to_unit_brain: np.ndarray  # (run, 4, 4): from the scanner to the polynomials' coordinates

    description = Description(
        "Shading that differs between runs",
        "run_shading_percent",
        "How much the runs' shading differed from the first run's, in percent (RMS over the brain "
        "and the shots); 0 where not modelled.",
        "%",
    )

    @classmethod
    def is_due(cls, scan: Scan, epoch: Epoch, method: Method) -> bool:
        return False  # a fit to both runs would already have taken it for anisotropy

    def size(self, scene: Scene, mask: np.ndarray) -> float:
        return percent_in_brain(self, scene, mask)

    def block_gains(self, scene: Scene, blocks: Blocks) -> ByVolume:
        run = scene.acquisition.run_of_volume[blocks.stack.volumes.start]
        centres = np.indices(blocks.shape, np.float32)[::-1].reshape(3, -1)
        offsets = transformed(self.to_unit_brain[run] @ blocks.affine, centres)
        logs = (self.shading[run] @ shading_polynomials(offsets)).astype(np.float32)
        logs = logs.clip(-_MOST, _MOST).reshape(blocks.shape)
        return lambda _: logs
