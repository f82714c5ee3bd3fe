"""The built-in head, whose signal is known at any point, b-value and direction.

Nothing here uses the correction's basis or interpolation: a fault in those cannot cancel out.
"""

from dataclasses import dataclass, field, fields
from functools import cache, cached_property
from pathlib import Path

import numpy as np
from scipy import ndimage

from shard_nipype.kernels.phantom import phantom_signal
from shard_nipype.simulation.anatomy import EXTENT, Anatomy, draw_anatomy, with_detail
from shard_nipype.simulation.protocols import Contrast, Protocol

CENTRE = np.array([3.0, -12.0, 9.0])  # away from the origin, which rotations are about
_BLUR = 0.45  # the scanner's point spread: its σ in voxels
_B_STEP = 0.004  # of ln b, where it differs from point to point
_PSEUDO_DIFFUSIVITY = 20.0  # µm²/ms: of blood in capillaries that run every way


@dataclass(frozen=True)
class _Tissue:
    """Two pools of water. Diffusivities are in µm²/ms."""

    b0: float
    fast: float
    slow: float = 0.0
    slow_share: float = 0.0

    def decay(self, b: float) -> float:
        fast, slow = np.exp(-b * self.fast), np.exp(-b * self.slow)
        return (1 - self.slow_share) * fast + self.slow_share * slow


@dataclass(frozen=True)
class _Fibre:
    """A stick inside an axially symmetric tensor."""

    b0: float
    axial: float
    radial: float
    stick_share: float

    def decay(self, b: float, cosine_squared: np.ndarray) -> np.ndarray:
        stick = np.exp(-b * (0.1 + (self.axial - 0.1) * cosine_squared))
        around = np.exp(-b * (self.radial + (self.axial - self.radial) * cosine_squared))
        return self.stick_share * stick + (1 - self.stick_share) * around


# Fluid, grey matter, white matter between the tracts, and scalp. A neonate's white matter is
# wetter than its cortex; an adult's is drier.
_TISSUES = {
    "neonate": (
        _Tissue(1800, 3.0),
        _Tissue(680, 1.35, 0.4, 0.25),
        _Tissue(1050, 1.7, 0.5, 0.1),
        _Tissue(220, 1.6, 0.2, 0.15),
    ),
    "adult": (
        _Tissue(2100, 3.0),
        _Tissue(950, 1.15, 0.3, 0.3),
        _Tissue(650, 1.1, 0.25, 0.4),
        _Tissue(260, 1.6, 0.2, 0.25),
    ),
}
_FIBRES = {"neonate": _Fibre(900, 1.9, 1.1, 0.25), "adult": _Fibre(600, 1.8, 0.6, 0.55)}
_RADIAL_SHARE_OF_CORTEX = {"neonate": 0.3, "adult": 0.08}


@dataclass(frozen=True)
class Phantom:
    maps: np.ndarray  # (z, y, x, 4, 4), as `kernels.phantom` lays them out
    inside: np.ndarray  # (z, y, x): the share of a cell that is within the skull
    spacing: float  # mm; the grid is centred on CENTRE
    contrast: Contrast
    perfusion: float = 0.0  # the share of the b=0 signal that is flowing blood, except in fluid
    lesions: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))  # their centres, in mm

    def signal(
        self,
        points: np.ndarray,
        bvalue: float,
        direction: np.ndarray,
        profile: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> np.ndarray:
        """The signal at `points` (..., 3) in mm, summed over a `profile` of offsets and weights.

        With a `direction` (..., 3) for each point, b is multiplied by its squared length.
        """
        bvalues, levels, directions = [bvalue], np.zeros(1, int), direction.reshape(-1, 3)
        if direction.ndim > 1 and bvalue:
            squares = np.square(directions).sum(axis=1)
            steps = np.rint(np.log(bvalue * squares) / _B_STEP).astype(int)
            bvalues = np.exp(np.arange(steps.min(), steps.max() + 1) * _B_STEP).tolist()
            levels, directions = steps - steps.min(), directions / np.sqrt(squares)[:, None]
        decays = [_decays(self.contrast, self.perfusion, b) for b in bvalues]
        tissue_decay, fibre_decay = map(np.array, zip(*decays, strict=True))
        offsets, weights = profile or (np.zeros((1, 3)), np.ones(1))
        signal = phantom_signal(
            self.maps,
            self._occupied,
            self._indices(points),
            np.ascontiguousarray(offsets[:, ::-1] / self.spacing, np.float32),
            weights.astype(np.float32),
            tissue_decay,
            fibre_decay,
            levels,
            directions.astype(np.float32),
        )
        return signal.reshape(points.shape[:-1])

    def brain(self, points: np.ndarray) -> np.ndarray:
        """Whether each of `points` (..., 3) is within the skull."""
        return self.brain_share(points) > 0.5

    def brain_share(self, points: np.ndarray) -> np.ndarray:
        """As `brain`, with a soft edge."""
        return self._sample(self.inside, points)

    def tissues(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Whether "white" or "grey" matter fills more of each point than any other tissue."""
        b0 = np.array([tissue.b0 for tissue in _TISSUES[self.contrast]], np.float32)
        shares = self.maps[..., 0, :3] / b0[:3]
        fibres = np.linalg.norm(self.maps[..., 1:, :], axis=-2).sum(axis=-1)
        shares[..., 2] += fibres / _FIBRES[self.contrast].b0
        largest = np.argmax([self._sample(shares[..., k], points) for k in range(3)], axis=0)
        return {"white": largest == 2, "grey": largest == 1}

    def save(self, path: Path) -> None:
        np.savez(path, **{x.name: getattr(self, x.name) for x in fields(self)})

    @classmethod
    def load(cls, path: Path) -> "Phantom":
        with np.load(path) as stored:
            spacing, contrast = stored["spacing"].item(), stored["contrast"].item()
            perfusion = float(stored.get("perfusion", 0.0))
            lesions = stored.get("lesions", np.zeros((0, 3)))
            return cls(stored["maps"], stored["inside"], spacing, contrast, perfusion, lesions)

    @cached_property
    def _occupied(self) -> np.ndarray:
        return ndimage.maximum_filter(self.maps[..., 0, :].any(axis=-1), size=3)

    def _sample(self, image: np.ndarray, points: np.ndarray) -> np.ndarray:
        values = ndimage.map_coordinates(image, self._indices(points).T, order=1)
        return values.reshape(points.shape[:-1])

    def _indices(self, points: np.ndarray) -> np.ndarray:
        """(n, 3) in the order of the maps' axes, which is that in which slices are read."""
        middle = (np.array(self.inside.shape) - 1) / 2
        indices = np.empty((points.size // 3, 3), np.float32)
        for axis, coordinates in enumerate(points.reshape(-1, 3).T):
            indices[:, 2 - axis] = (coordinates - CENTRE[axis]) / self.spacing + middle[2 - axis]
        return indices


def draw_radii(protocol: Protocol, rng: np.random.Generator) -> np.ndarray:
    """The brain's radii in mm: the first thing that is drawn of a head."""
    return np.array(protocol.radii) * rng.uniform(0.96, 1.0)


def draw_head(
    protocol: Protocol, radii: np.ndarray, points: np.ndarray, rng: np.random.Generator
) -> Anatomy:
    """The rest of that head, at `points` (3, ...) in units of its `radii`."""
    return draw_anatomy(points, protocol.voxel / float(radii.mean()), rng)


def make_phantom(protocol: Protocol, rng: np.random.Generator, detailed: bool = False) -> Phantom:
    """A random head of the protocol's size and contrast, drawn at twice its resolution."""
    spacing, radii = protocol.voxel / 2, draw_radii(protocol, rng)
    halves = np.ceil(EXTENT * radii / spacing).astype(int) + 2
    axes = [np.arange(-n, n + 1) * spacing / r for n, r in zip(halves, radii, strict=True)]
    points = np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], dtype=np.float32)
    head, centres = draw_head(protocol, radii, points, rng), np.zeros((0, 3))
    lesions = np.zeros_like(head.white)
    if detailed:
        head, lesions, centres = with_detail(
            head, points, protocol.voxel / float(radii.mean()), rng
        )

    fluid, grey, white, scalp = (tissue.b0 for tissue in _TISSUES[protocol.contrast])
    radial = _RADIAL_SHARE_OF_CORTEX[protocol.contrast] * head.cortex
    fibres = [share * head.white * _FIBRES[protocol.contrast].b0 for share, _ in head.tracts]
    fibres[-1] += radial * grey
    channels = [
        fluid * head.fluid + white * lesions,  # free water that b=0 does not show
        grey * (head.cortex - radial + 0.85 * head.nuclei),
        white * head.white * (1 - sum(share for share, _ in head.tracts)),
        scalp * head.scalp,
    ]
    for axis in range(3):
        channels += [f * along[axis] for f, (_, along) in zip(fibres, head.tracts, strict=True)]
    maps = np.stack([_blurred(channel * head.texture) for channel in channels]).reshape(16, -1)
    inside = _blurred(head.fluid + head.cortex + head.nuclei + head.white + lesions)
    maps = np.ascontiguousarray(maps.T).reshape(*inside.shape, 4, 4)
    centres = CENTRE + centres * radii
    return Phantom(maps, inside, spacing, protocol.contrast, protocol.perfusion, centres)


def _blurred(channel: np.ndarray) -> np.ndarray:
    return ndimage.gaussian_filter(channel, 2 * _BLUR, output=np.float32, mode="constant", radius=2)


@cache
def _decays(contrast: Contrast, perfusion: float, bvalue: float) -> tuple[np.ndarray, np.ndarray]:
    b = bvalue / 1000
    tissues = np.array([tissue.decay(b) for tissue in _TISSUES[contrast]])
    fibres = _FIBRES[contrast].decay(b, np.linspace(0, 1, 4096))
    for decay in (tissues[1:], fibres):  # fluid has no vessels
        decay += perfusion * (np.exp(-b * _PSEUDO_DIFFUSIVITY) - decay)
    return tissues.astype(np.float32), fibres.astype(np.float32)
