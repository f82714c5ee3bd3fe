"""How well a correction of a real scan predicts volumes that it was not given."""

from dataclasses import replace

import numpy as np
from scipy import ndimage
from small_cases import plain, started

from shard_nipype.io.images import read_series
from shard_nipype.kernels.slices import mask_weights
from shard_nipype.method import DEFAULT, Epoch
from shard_nipype.model.forward import ForwardModel
from shard_nipype.model.slices import Series
from shard_nipype.motion.registration import register
from shard_nipype.pipeline.loading import prepare_runs
from shard_nipype.scanner.gains import calibrated
from shard_nipype.scanner.unwarp import unwarp

PLAIN = {
    "denoise_method": "none",
    "unringing_method": "none",
    "separate_all_dwis": True,
    "ignore": ("fieldmaps",),
}


def left_out_error(scan, method, threads=1):
    """Every eighth weighted volume keeps its place in time, but loses its data."""
    left_out = np.flatnonzero(scan.bvalues > 0)[3::8].tolist()
    values = read_series(scan.runs[0])
    scan = replace(scan, unusable_volumes=tuple(left_out))
    scan, weights = prepare_runs(scan, [[values]], screen=False)
    state = replace(started(scan, [values], None, method, weights), threads=threads)
    state.run()
    return _prediction_error(state, left_out)


def _prediction_error(state, left_out):
    """The RMSE of volumes that the correction never saw, each aligned rigidly, over their mean.

    They get the terms of the scanner's model that follow from their gradient, time and pose.
    """
    acquisition, coefficients = state.raw.acquisition, state.restored(plain(state.method)).fit
    raw = Series.of(acquisition, [read_series(acquisition.scan.runs[0])])
    eddy, gains = replace(state.motion.eddy, volume_shifts=None), replace(state.gains, slices=None)
    poses, epoch = state.motion.poses, Epoch(level="volume", fwhm=1.5, lm_iterations=10)
    series = calibrated(unwarp(raw, poses, None, eddy, gains, compact=False), gains)
    known = poses, np.ones(len(poses)), state.mask, coefficients, epoch, DEFAULT
    found = register(series, *known, threads=state.threads)
    model = ForwardModel(
        acquisition,
        coefficients.orders,
        found.poses[found.unit_of_shot],
        state.method.model,
        shots=np.flatnonzero(np.isin(acquisition.volume_of_shot, left_out)),
    )
    brain, errors, values = ndimage.binary_erosion(state.mask), [], []
    for group, predicted in model.visit(coefficients.images, model.predict):
        data = series.read(group.volume, group.slices)
        inside = mask_weights(brain, group.planes, np.ones(data.shape, np.uint8)) > 0
        errors.append((predicted - data)[inside])
        values.append(data[inside])
    return np.sqrt(np.mean(np.concatenate(errors) ** 2)) / np.concatenate(values).mean()
