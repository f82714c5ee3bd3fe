"""How well a correction of a real scan predicts volumes that it was not given."""

from dataclasses import replace

import numpy as np
from scipy import ndimage
from small_cases import corrected, settings_of

from shard_nipype.io.images import read_series
from shard_nipype.kernels.slices import mask_weights
from shard_nipype.method import DEFAULT, Epoch
from shard_nipype.model.forward import ForwardModel
from shard_nipype.model.slices import Series
from shard_nipype.motion.registration import register
from shard_nipype.pipeline.loading import prepare_runs
from shard_nipype.scanner.eddy import EddyCurrents
from shard_nipype.scanner.slice_gains import SliceGains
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
    settings = settings_of(**method.model_dump())
    scan, run = replace(scan, unusable_volumes=tuple(left_out)), read_series(scan.runs[0])
    scan, weights = prepare_runs(scan, [[run]], screen=False)
    values = {"scan": scan, "runs": [run], "phases": [None], "pixel_weights": weights}
    return _prediction_error(corrected(values, settings, threads), left_out, method, threads)


def _prediction_error(state, left_out, method, threads):
    """The RMSE of volumes that the correction never saw, each aligned rigidly, over their mean.

    They get the terms of the scanner's model that follow from their gradient, time and pose.
    """
    acquisition, coefficients, poses = state.acquisition, state.coefficients, state.poses
    raw = Series.of(acquisition, [read_series(acquisition.scan.runs[0])])
    terms = tuple(
        replace(term, volume_shifts=None) if isinstance(term, EddyCurrents) else term
        for term in state.scanner.without(SliceGains).terms
    )
    series = unwarp(raw, poses, None, replace(state.scanner, terms=terms), compact=False)
    epoch, weights = Epoch(level="volume", fwhm=1.5, lm_iterations=10), np.ones(len(poses))
    found = register(
        series, poses, weights, state.mask, coefficients, epoch, DEFAULT, threads=threads
    )
    model = ForwardModel(
        acquisition,
        coefficients.orders,
        found.poses[found.unit_of_shot],
        method.model,
        shots=np.flatnonzero(np.isin(acquisition.volume_of_shot, left_out)),
    )
    brain, errors, values = ndimage.binary_erosion(state.mask), [], []
    for group, predicted in model.visit(coefficients.images, model.predict):
        data = series.read(group.volume, group.slices)
        inside = mask_weights(brain, group.planes, np.ones(data.shape, np.uint8)) > 0
        errors.append((predicted - data)[inside])
        values.append(data[inside])
    return np.sqrt(np.mean(np.concatenate(errors) ** 2)) / np.concatenate(values).mean()
