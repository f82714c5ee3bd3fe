"""Taking a reference's phase out of complex values."""

import numpy as np

from shard_nipype.kernels.compiler import kernel


@kernel
def turned(values: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """`values` over the phase of `reference`, where it has one. All are (real or imaginary, n)."""
    out = np.empty_like(values)
    for n in range(values.shape[1]):
        x, y = reference[0, n], reference[1, n]
        length = np.sqrt(x * x + y * y)
        undefined = np.float32(length == 0)
        cosine, sine = x / (length + undefined) + undefined, y / (length + undefined)
        out[0, n] = values[0, n] * cosine + values[1, n] * sine
        out[1, n] = values[1, n] * cosine - values[0, n] * sine
    return out
