"""A procedural head: folded cortex, ventricles, deep grey matter, four fibre systems and scalp.

Shapes are drawn in coordinates in which the brain is roughly the unit ball, x to the right,
y to the front and z up.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

Triple = tuple[float, float, float]
EXTENT = 1.3  # nothing lies further from the centre
_LESIONS = 12


@dataclass(frozen=True)
class Anatomy:
    """Volume fractions on a grid."""

    fluid: np.ndarray
    cortex: np.ndarray
    nuclei: np.ndarray
    white: np.ndarray
    scalp: np.ndarray
    tracts: list[tuple[np.ndarray, np.ndarray]]  # a share of `white`, and unit vectors (3, ...)
    texture: np.ndarray  # a factor near 1
    radius: np.ndarray  # 1 on the inside of the skull


def draw_anatomy(points: np.ndarray, finest: float, rng: np.random.Generator) -> Anatomy:
    """The head at `points` (3, ...). `finest` is the voxel size, which limits the folding."""
    points = points + 0.025 * np.stack([ripples(points, 1.6, rng, 4) for _ in range(3)])
    x, y, z = points
    # Narrower at the front, and flatter underneath it, so that no rotation goes unseen.
    shaped = np.stack([x * (1 + 0.12 * y), y, z * (1 + 0.25 * step(-z, 0.3) * step(y, 0.4))])
    radius = np.linalg.norm(shaped, axis=0) + np.float32(1e-6)
    outward = shaped / radius

    wavelength = max(0.6, 10 * finest)
    bent = outward * (0.75 + 0.25 * radius)
    from_sulcus = np.abs(ripples(bent, wavelength, rng)) * wavelength / 4
    floor = 0.7 + 0.06 * ripples(outward, 1.0, rng, 6)
    from_sulcus = np.hypot(from_sulcus, np.maximum(floor - radius, 0))
    from_fissure = np.hypot(x, np.maximum(np.minimum(0.38 - z, 0.62 - np.abs(y)), 0))
    depth = np.minimum(np.minimum(from_sulcus, from_fissure) - 0.5 * finest, 0.96 - radius)

    ventricles, nuclei = _deep_structures(points, rng)
    tissue = step(depth) * (1 - ventricles)
    cortex = tissue * step(max(0.055, 0.9 * finest) - depth)
    nuclei = nuclei * (tissue - cortex)
    return Anatomy(
        fluid=step(1 - radius) * (1 - tissue),
        cortex=cortex,
        nuclei=nuclei,
        white=tissue - cortex - nuclei,
        scalp=step(0.035 - np.abs(radius - 1.13)),
        tracts=_tracts(points, radius),
        texture=1 + 0.06 * ripples(points, max(0.3, 4 * finest), rng, 12) + 0.05 * z - 0.04 * y,
        radius=radius,
    )


def with_detail(
    head: Anatomy, points: np.ndarray, finest: float, rng: np.random.Generator
) -> tuple[Anatomy, np.ndarray, np.ndarray]:
    """The head with what a prior could smooth away; its lesions' share, and their centres.

    Its tracts wind, and are split into bundles a few voxels wide. A lesion is a ball, two voxels
    across, that is taken out of the white matter.
    """
    tracts = []
    for share, tangent in head.tracts:
        bundles = step(ripples(points, 7 * finest, rng), 0.3)
        winding = tangent + 0.5 * np.stack([ripples(points, 8 * finest, rng) for _ in range(3)])
        tracts.append(((share + 0.25) * bundles, winding / np.linalg.norm(winding, axis=0)))
    total = np.maximum(sum(share for share, _ in tracts) / 0.9, 1)
    depth = ndimage.distance_transform_edt(head.white > 0.9)
    deep = points[:, depth >= np.quantile(depth[depth > 0], 0.9)]
    centres, lesions = rng.choice(deep.T, _LESIONS, replace=False), np.zeros_like(head.white)
    for centre in centres:
        lesions = np.maximum(lesions, ellipsoid(points, centre, (finest,) * 3) * head.white)
    tracts = [(share / total, tangent) for share, tangent in tracts]
    return replace(head, white=head.white - lesions, tracts=tracts), lesions, centres


def _deep_structures(points: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Arched lateral ventricles of unequal size with the third one, and the grey nuclei."""
    x, y, z = points
    arched = np.stack([x * (1 + 0.7 * y), y, z + 0.9 * y**2])
    ventricles = ellipsoid(points, (0, 0.02, -0.14), (0.03, 0.15, 0.14))
    nuclei = np.zeros_like(x)
    for side in (-1, 1):
        width = rng.uniform(0.07, 0.11)
        ventricles += ellipsoid(arched, (0.15 * side, -0.05, 0.17), (width, 0.47, width))
        nuclei += ellipsoid(points, (0.16 * side, -0.12, -0.1), (0.12, 0.17, 0.15))
        nuclei += ellipsoid(points, (0.4 * side, 0.14, -0.1), (0.09, 0.2, 0.15))
    return np.minimum(ventricles, 1), np.minimum(nuclei, 1)


def _tracts(points: np.ndarray, radius: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Commissural, projection, association and radial fibres. They cross above the ventricles."""
    x, y, z = points
    one = np.ones_like(x)
    commissural = _bell(z - 0.3 - 0.7 * x**2 + 0.7 * y**2, 0.12) * step(0.6 - np.abs(y), 0.1)
    projection = _bell(np.abs(x) - 0.29 - 0.2 * z, 0.11) * _bell(y, 0.4 + 0.25 * np.tanh(z))
    association = _bell(np.hypot(y, z + 0.15) - 0.45, 0.16) * _bell(np.abs(x) - 0.48, 0.14)
    radial = 0.5 * step(radius - 0.55, 0.15)
    shares = np.stack([commissural, projection, association, radial])
    shares *= 0.9 / np.maximum(shares.sum(axis=0), 1)
    tangents = [
        np.stack([one, 0.8 * x * y, 1.4 * x - 1.1 * x * y**2]),
        np.stack([0.2 * np.tanh(8 * x), 0.8 * y, one]),
        np.stack([0.15 * x * y, z + 0.15, -y]),
        points,
    ]
    return [
        (share, tangent / (np.linalg.norm(tangent, axis=0) + 1e-6))
        for share, tangent in zip(shares, tangents, strict=True)
    ]


def ripples(
    points: np.ndarray, wavelength: float, rng: np.random.Generator, waves: int = 20
) -> np.ndarray:
    """A random field of unit variance, from plane waves of about one length."""
    field = np.zeros_like(points[0])
    for _ in range(waves):
        wave = rng.normal(size=3)
        wave *= 2 * np.pi / (wavelength * rng.uniform(0.85, 1.15) * np.linalg.norm(wave))
        field += np.sin(np.tensordot(wave.astype(np.float32), points, 1) + rng.uniform(0, 7))
    return field * (2 / waves) ** 0.5


def ellipsoid(points: np.ndarray, centre: Triple, radii: Triple) -> np.ndarray:
    square = sum(((p - c) / r) ** 2 for p, c, r in zip(points, centre, radii, strict=True))
    return step((1 - np.sqrt(square)) * min(radii))


def step(distance: np.ndarray, width: float = 0.012) -> np.ndarray:
    """Rises from 0 at −width to 1 at +width."""
    return np.clip(0.5 + distance / (2 * width), 0, 1)


def _bell(distance: np.ndarray, width: float | np.ndarray) -> np.ndarray:
    """1 at no distance, a half at about `width`, and 0 from twice that."""
    return np.maximum(1 - (distance / (2 * width)) ** 2, 0) ** 2
