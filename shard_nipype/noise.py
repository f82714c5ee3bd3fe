"""The record of a run's noise, which is measured once, on the slices as they were acquired."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special


@dataclass(frozen=True)
class Noise:
    """In the run's own intensities. The default says that nothing is known."""

    level: float = 0.0  # σ in each part of each channel: the median in the head
    # σ over `level`, on (slice, row, column) cells that divide the field of view evenly.
    pattern: np.ndarray = field(default_factory=lambda: np.ones((1, 1, 1)))
    # The coils in the sum of squares of the slices that are fitted: 1 for Rician noise. It is 0 if
    # they have no floor, as when they are real-valued, or if their floor cannot be told.
    channels: float = 0.0
    strides: tuple[float, ...] = (1.0, 1.0)  # pixels to an acquired row and column

    @property
    def floor(self) -> float:
        """The mean magnitude where there is no signal: σ √2 Γ(N + ½) / Γ(N)."""
        return float(self.level * np.sqrt(2) * special.poch(self.channels, 0.5))

    def scaled(self, factor: float) -> "Noise":
        return replace(self, level=float(self.level * factor))
