"""Rigid transforms in ITK's text format."""

from pathlib import Path

import numpy as np

_LPS = np.diag([-1.0, -1, 1, 1])  # ITK's world from NIfTI's, and back


def write_itk_transform(path: Path, pose: np.ndarray) -> None:
    """Writes the transform that moves an image by `pose`, a 4×4 matrix in NIfTI's world axes.

    ITK stores the inverse, which maps each point of the result to its place in the source.
    """
    back = _LPS @ np.linalg.inv(pose) @ _LPS
    numbers = " ".join(f"{number:.12g}" for number in (*back[:3, :3].ravel(), *back[:3, 3]))
    path.write_text(
        "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_3_3\n"
        f"Parameters: {numbers}\nFixedParameters: 0 0 0\n"
    )
