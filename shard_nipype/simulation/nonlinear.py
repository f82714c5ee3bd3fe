"""A gradient coil that is not linear, with invented coefficients.

Its harmonics are written out here, so that a fault in the correction's own cannot cancel out.
"""

from dataclasses import dataclass

import numpy as np

_A30, _A31 = -0.24, -0.18  # about as strong as in a scanner that is built for high b-values
_RADIUS = 3.5  # R₀, in brain radii: 245 mm for an adult
_ITERATIONS = 6


@dataclass(frozen=True)
class GradientCoil:
    """Signal from p appears at p + d(p). The isocentre is the world's origin."""

    radius: float  # mm

    @classmethod
    def around(cls, radii: tuple[float, float, float]) -> "GradientCoil":
        return cls(round(_RADIUS * float(np.mean(radii))))

    def grad_file(self) -> str:
        """In Siemens' format."""
        rows = [f"  1 A( 3, 0) {_A30} z", f"101 A( 3, 1) {_A31} x", f"201 B( 3, 1) {_A31} y"]
        return "\n".join(["# An invented coil", f"{self.radius / 1000} m = R0", *rows, ""])

    def displacement(self, points: np.ndarray) -> np.ndarray:
        squares = np.square(points / self.radius)
        return points * (squares @ self._factors.T)

    def jacobian(self, points: np.ndarray) -> np.ndarray:
        """(..., 3, 3): row i is the gradient that the coil of axis i truly applies."""
        unit = points / self.radius
        own = 1 + np.square(unit) @ self._factors.T
        return own[..., None] * np.eye(3) + 2 * unit[..., None] * self._factors * unit[..., None, :]

    def origins(self, seen: np.ndarray) -> np.ndarray:
        """The points whose signal appears at these."""
        points = seen
        for _ in range(_ITERATIONS):
            points = seen / (1 + np.square(points / self.radius) @ self._factors.T)
        return points

    @property
    def _factors(self) -> np.ndarray:
        """dᵢ = pᵢ Σⱼ fᵢⱼ (pⱼ/R₀)², from r³P₃¹ cos φ and r³P₃."""
        across = _A31 * np.sqrt(7 / 24) * 1.5 * np.array([-1, -1, 4])
        return np.array([across, across, _A30 * np.array([-1.5, -1.5, 1])])
