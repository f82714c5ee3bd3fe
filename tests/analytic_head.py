"""A head that is a formula of world position, so that moved and distorted images are exact."""

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import expit

SEMI_AXES = np.array([[52.0], [62.0], [44.0]])
CONTRASTS = {  # fluid, grey, white, scalp
    "b0": (2.0, 1.1, 0.8, 0.5),
    "weighted": (0.1, 0.45, 0.5, 0.08),
    "gradient echo": (0.55, 0.85, 1.0, 1.3),
}


def rigid(shift=(0, 0, 0), degrees=(0, 0, 0)):
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(degrees, degrees=True).as_matrix()
    matrix[:3, 3] = shift
    return matrix


def pose_error(found, truth):
    """Millimetres at the origin, and degrees."""
    error = np.linalg.solve(truth, found)
    return np.linalg.norm(error[:3, 3]), np.degrees(Rotation.from_matrix(error[:3, :3]).magnitude())


def grid(shape=(28, 38, 34), voxel=(-4.5, 4.5, 4.5), degrees=(0, 0, 0)):
    """A centred affine, and the world points (3, z, y, x) of its voxels."""
    affine = rigid(degrees=degrees) @ np.diag([*voxel, 1])
    affine[:3, 3] = -affine[:3, :3] @ (np.array(shape[::-1]) - 1) / 2
    return affine, moved(affine, np.indices(shape)[::-1])


def moved(matrix, points):
    return np.tensordot(matrix[:3, :3], points, 1) + matrix[:3, 3, None, None, None]


def depth(points):
    """About the mm below the brain's surface."""
    flat = points.reshape(3, -1) / SEMI_AXES
    return 50 * (1 - np.linalg.norm(flat, axis=0)).reshape(points.shape[1:])


def head(points, contrast="b0", scalp=False):
    fluid, grey, white, skin = CONTRASTS[contrast]
    rng = np.random.default_rng(0)
    waves = np.sin(np.tensordot(points.T, rng.normal(0, 0.15, (3, 16)), 1) + rng.uniform(0, 7, 16))
    wet = expit(1.5 * waves[..., :8].sum(-1).T - 3)
    fibres = expit(2 * waves[..., 8:].sum(-1).T)
    brain = fluid * wet + (1 - wet) * (white * fibres + grey * (1 - fibres))
    image = brain * expit(depth(points) / 1.5)
    if scalp:
        image += skin * np.exp(-(((depth(points) + 12) / 3) ** 2))
    return image.astype(np.float32)


def field(points):
    x, y, z = points
    return 45 * np.exp(-(x**2 + (y - 35) ** 2 + (z + 20) ** 2) / 1200) + 0.15 * x - 5


def distorted(points, shift, pose=None, contrast="b0", field=field):
    """The image in which signal from p lands at p + Hz × shift; `pose` is scanner to head."""
    pose = np.eye(4) if pose is None else pose
    shift = np.reshape(shift, (3, 1, 1, 1))
    source = points
    for _ in range(25):
        source = points - shift * field(moved(pose, source))
    stretch = 1 + field(moved(pose, source + shift / 2)) - field(moved(pose, source - shift / 2))
    return (head(moved(pose, source), contrast) / stretch).astype(np.float32)


def noisy(image, sigma=0.015, seed=0):
    real, imaginary = np.random.default_rng(seed).normal(0, sigma, (2, *image.shape))
    return np.hypot(image + real, imaginary).astype(np.float32)
