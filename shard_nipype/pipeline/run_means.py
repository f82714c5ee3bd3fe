"""A run's mean images on the grid, before any fit."""

import numpy as np

from shard_nipype.geometry.resampling import Image
from shard_nipype.geometry.straighten import straightened
from shard_nipype.model.slices import Series
from shard_nipype.motion.postures import shell_means
from shard_nipype.scanner.field_views import EncodedImage, encoding_classes


def run_means(
    series: Series, shot_poses: np.ndarray, run: int, threads: int = 1
) -> dict[int, EncodedImage]:
    """By shell, of the volumes with the run's commonest encoding. A weight is their number."""
    acquisition = series.acquisition
    stack, grid = acquisition.stacks[run], acquisition.grid
    volumes = np.array(stack.volumes)
    classes = encoding_classes(acquisition.encoding_shifts[volumes])
    main = classes == np.bincount(classes).argmax()
    shells = np.where(main, np.array(acquisition.scan.shell_of_volume)[volumes], -1)
    poses = acquisition.volume_poses(shot_poses)[volumes]
    means = shell_means(series.values[run], stack.run.stack_affine, shells, poses, grid, threads)
    for shell, image in means.items():
        means[shell] = straightened(Image(image, grid.affine), stack.run.nonlinearity).values
    shift = (poses[main, :3, :3] @ acquisition.encoding_shifts[volumes[main], :, None]).mean(0)
    return {
        shell: EncodedImage(image, grid.affine, shift[:, 0], float(np.sum(shells == shell)))
        for shell, image in means.items()
        if shell >= 0 and image.any()
    }
