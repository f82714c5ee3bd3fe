"""The rare cases for which some departures from the paper stay, though no ablation shows a gain."""

import numpy as np
import pytest
from scenes import acquire, at_rest, ball, known, make_run, scanned, series_of, textured_ball

from shard_nipype.geometry.poses import exp_twist
from shard_nipype.method import DEFAULT, Epoch, Method
from shard_nipype.model.qspace import Coefficients
from shard_nipype.motion.filtering import filter_motion
from shard_nipype.motion.registration import Measurements, register
from shard_nipype.outliers.shots import weigh_outliers
from shard_nipype.outliers.weights import Weights
from shard_nipype.pipeline.epochs import reconstruct
from shard_nipype.scanner.eddy import EddyCurrents
from shard_nipype.scanner.shot_fields import brain_products, displacement, field_design
from shard_nipype.scanner.term import Scanner


def with_and_without(component):
    return DEFAULT, Method(without=(component,))


def rejected_with_and_without(component, noise_of):
    """The share of a clean scan's shots, given the noise's level for each (volume, slice)."""
    rng = np.random.default_rng(0)
    run = make_run((32, 32, 16), ((0, 1), (1000, 24)), shots=tuple((k,) for k in range(16)))
    acquisition = acquire(run)
    truth, poses = textured_ball(acquisition, rng), at_rest(acquisition)
    (data,) = scanned(acquisition, truth, poses)
    data += rng.normal(size=data.shape) * 0.03 * noise_of(rng)[..., None, None]
    given = {"series": series_of(acquisition, [data]), "poses": poses, "coefficients": truth}
    given |= {"weights": Weights.initial(acquisition), "mask": ball(data.shape[1:], 0.76)}
    methods = with_and_without(component)
    return [np.mean(weigh_outliers(**given, method=x).shots < 0.5) for x in methods]


def through_the_ventricles(rng):
    return np.where(np.arange(16) == 7, 3.0, 1.0)


def at_the_top_of_the_brain(rng):
    return np.where(np.isin(np.arange(16), (2, 13)), 1 + (rng.random((25, 16)) < 0.3), 1.0)


def of_differing_anatomy(rng):
    return np.where(rng.random((25, 16)) < 0.08, 1.45, 1.0)


@pytest.mark.parametrize(
    ("component", "noise_of"),
    [
        ("slice_position", through_the_ventricles),
        ("brain_area", at_the_top_of_the_brain),
        ("wide_inliers", of_differing_anatomy),
    ],
)
def test_clean_shots_that_fit_worse_keep_their_weight(component, noise_of):
    kept, without = rejected_with_and_without(component, noise_of)
    assert kept < 0.005 and without > 0.02


def ball_scan(shells, order=2):
    acquisition = acquire(make_run((24, 24, 16), shells), order=order)
    return acquisition, textured_ball(acquisition, np.random.default_rng(0))


def noisy(data, sigma):
    return data + np.float32(np.random.default_rng(1).normal(0, sigma, data.shape))


def fitted(series, weights, method):
    poses, _, mask = known(series.acquisition)
    return reconstruct(series, poses, weights, mask, None, method, 1, iterations=2)


def test_a_mild_dropout_that_the_fit_has_partly_taken_in_is_rejected():
    acquisition, truth = ball_scan(((0, 1), (1000, 12)))
    poses, _, mask = known(acquisition)
    (data,), shot = scanned(acquisition, truth, poses), acquisition.shots_of(5)[3]
    data[5, list(acquisition.slices_of_shot[shot])] *= 0.84
    series, used = series_of(acquisition, [noisy(data, 0.1)]), Weights.initial(acquisition)
    fit = fitted(series, used, DEFAULT)
    ours, without = (
        np.flatnonzero(weigh_outliers(series, poses, used, mask, fit, method).shots < 0.5).tolist()
        for method in with_and_without("left_out_residuals")
    )
    assert (ours, without) == ([shot], [])


def test_a_shell_that_lost_most_of_its_volumes_is_fitted_at_a_lower_order():
    acquisition, truth = ball_scan(((0, 1), (1000, 20)), order=4)
    truth.images[7:] *= 0.3  # as in a brain, whose bands fall off
    poses, _, mask = known(acquisition)
    series = series_of(acquisition, [noisy(*scanned(acquisition, truth, poses), 0.02)])
    weights = Weights.initial(acquisition, 1.0 * (acquisition.volume_of_shot <= 10))

    def error(method):
        fit = fitted(series, weights, method)
        ours, true = (x.basis(acquisition.scan) @ x.images[:, mask] for x in (fit, truth))
        return np.sqrt(np.mean((ours - true) ** 2))

    ours, without = map(error, with_and_without("seen_orders"))
    assert ours < 0.7 * without


def pose_errors(series, starts, true, truth, epoch, method):
    """Of each shot, in mm."""
    acquisition = series.acquisition
    found = register(series, *known(acquisition, starts), truth, epoch, method)
    return acquisition.pivot.distances(found.poses[found.unit_of_shot], true)


def test_a_shot_that_is_darker_on_one_side_keeps_its_pose():
    acquisition, truth = ball_scan(((0, 1), (1000, 3)), order=0)
    poses, shot = at_rest(acquisition), acquisition.shots_of(1)[3]
    (data,) = scanned(acquisition, truth, poses)
    data[1, list(acquisition.slices_of_shot[shot])] *= np.linspace(0.2, 0.8, 24)
    series = series_of(acquisition, [noisy(data, 0.01)])
    starts = poses @ exp_twist(np.array([0.5, 0, 0, 0, 0, 0]))
    ours, without = (
        pose_errors(series, starts, poses, truth, Epoch(fwhm=1.5), method)[shot]
        for method in with_and_without("intensity_ramp")
    )
    assert ours < 0.2 and without > 1


def test_shots_after_a_far_turn_within_their_volume_are_found_from_the_next_one():
    acquisition, truth = ball_scan(((0, 1), (1000, 3)), order=0)
    true, starts, late = at_rest(acquisition), at_rest(acquisition), acquisition.shots_of(1)[5:]
    true[late[0] :] = starts[late[-1] + 1 :] = exp_twist(np.array([0, 0, 0, 0, 0, np.pi / 3]))
    series = series_of(acquisition, [noisy(*scanned(acquisition, truth, true), 0.01)])
    ours, without = (
        pose_errors(series, starts, true, truth, Epoch(fwhm=2, restart=restart), DEFAULT)[late]
        for restart in (True, False)
    )
    assert ours.max() < 0.3 and without.max() > 3


@pytest.mark.parametrize("name", ["long_term_shift", "long_term_shape"])
def test_eddy_currents_that_outlast_their_gradient_are_found(name):
    acquisition, rng = acquire(make_run((8, 7, 16), ((0, 2), (1000, 30)))), np.random.default_rng(0)
    poses, weights, mask = known(acquisition)
    (part,) = (x for x in EddyCurrents.parts if x.name == name)
    true = part.fields(acquisition, rng.normal(0, part.sigmas(6) / 4).reshape(-1, 6))
    # What registration would measure of a still head: a twist, and slopes for the rest.
    sigmas = np.repeat([0.02, 0.003, 0.002, 0.0003], [3, 3, 3, 6])
    design = field_design(acquisition, acquisition.volume_of_shot, poses)
    seen = np.einsum("sph,sh->sp", design, true)
    seen += rng.normal(0, sigmas, seen.shape)
    found = Measurements(
        unit_of_shot=np.arange(len(poses)),
        poses=exp_twist(seen[:, :6]),
        information=np.tile(np.diag(sigmas**-2), (len(poses), 1, 1)),
        slopes=np.pad(seen[:, 6:], ((0, 0), (6, 0))) / sigmas**2,
        scales=weights,
        isotropic=np.zeros(2, bool),
    )
    target = Coefficients(np.ones((7, *mask.shape), np.float32), (0, 2))

    def mm_left(method):
        given = acquisition, found, weights, mask, target, Scanner(np.ones(1))
        _, separated = filter_motion(*given, method.schedule[-1], method)
        error = EddyCurrents(**separated.shot_fields).harmonics(acquisition) - true
        return displacement(acquisition, brain_products(acquisition, mask), error)

    ours, without = map(mm_left, with_and_without(name))
    assert ours < 0.25 * without
