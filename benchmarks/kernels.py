"""The interpolation kernels beside BLAS, and how all scale from one thread to two."""

import numpy as np
from timing import matrix_product, print_table, seconds_per_call

from shard_nipype.geometry.acquisition import slice_planes
from shard_nipype.geometry.poses import about, exp_twist
from shard_nipype.kernels.cubic import BSPLINE, PAD
from shard_nipype.kernels.registration import MOMENTS, normal_equations
from shard_nipype.kernels.sheared import sample_sheared, spread_sheared
from shard_nipype.kernels.slices import sample_slices, spread_residuals

SHAPE = (64, 88, 76)


def main() -> None:
    rng = np.random.default_rng(0)
    volume, data = rng.random(np.add(SHAPE, 2 * PAD), np.float32), rng.random(SHAPE, np.float32)
    pose = about(exp_twist(np.array([0.2, 0.3, 0.1, 0.03, 0.04, 0.05])), -np.array(SHAPE[::-1]) / 2)
    planes = slice_planes(np.tile(pose, (SHAPE[0], 1, 1)), np.arange(SHAPE[0]))
    weights, thin = np.ones(SHAPE, np.uint8), np.float32([[0, 1]])
    sheared, full = (volume, BSPLINE, planes, weights), (volume, BSPLINE, planes, thin, weights)
    spread = np.ones(SHAPE[0], np.float32), data
    frames = [np.ones(shape, np.float32) for shape in ((3, 4), (3, 3), (64, 3), (64, 4))]
    rows_of_blocks, columns_of_blocks = np.indices(SHAPE[1:], np.int32) // 8
    labels = (rows_of_blocks * (columns_of_blocks.max() + 1) + columns_of_blocks).ravel()
    moments = np.zeros((SHAPE[0], labels.max() + 1, MOMENTS), np.float32)
    first = np.zeros(SHAPE[0], np.intp)
    # Multiply-adds per pixel. Three sets of weights take 36, three passes 12, and a full stencil
    # 64 + 16 + 4. With slopes that takes 192, their weights 60, the normal equations 105,
    # and the blocks' moments 6.
    kernels = {
        "three passes: sample": (lambda: sample_sheared(*sheared), 48),
        "three passes: sample and spread": (
            lambda: spread_sheared(*sheared, *spread, np.zeros_like(volume)),
            96,
        ),
        "full stencil: sample": (lambda: sample_slices(*full, False), 120),
        "full stencil: sample and spread": (
            lambda: spread_residuals(*full, *spread, np.zeros_like(volume)),
            204,
        ),
        "registration's normal equations": (
            lambda: normal_equations(
                volume[None], first, *full[1:], data, *frames, 0.0, labels, moments
            ),
            363,
        ),
    }
    product, multiply_adds = matrix_product()
    one, two = seconds_per_call(product)
    limit = 2e-9 * multiply_adds / one
    rows: list[list[object]] = [["", "ns per pixel", "GFLOP/s", "of BLAS", "two threads over one"]]
    rows.append(["BLAS matrix product", "", f"{limit:.0f}", "", f"{one / two:.2f}"])
    for name, (task, multiply_adds) in kernels.items():
        one, two = seconds_per_call(task)
        nanoseconds = one / data.size * 1e9
        rate = 2 * multiply_adds / nanoseconds
        rows.append(
            [name, f"{nanoseconds:.1f}", f"{rate:.0f}", f"{rate / limit:.0%}", f"{one / two:.2f}"]
        )
    print_table(rows)


if __name__ == "__main__":
    main()
