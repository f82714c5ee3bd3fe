"""The scanner's model within the whole correction, against simulated scanners."""

from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy import ndimage

from shard_nipype.geometry.poses import log_pose
from shard_nipype.io.config import load_settings
from shard_nipype.pipeline import table
from shard_nipype.pipeline.loading import given_values
from shard_nipype.pipeline.step import run_in_memory
from shard_nipype.planning.plan import plan_dataset
from shard_nipype.scanner import slice_gains
from shard_nipype.scanner.blocks import blocks_of
from shard_nipype.scanner.drift import SignalDrift
from shard_nipype.scanner.eddy import EddyCurrents
from shard_nipype.scanner.misfit import MeasuredGains
from shard_nipype.scanner.receive import ReceiveField
from shard_nipype.scanner.slice_gains import SliceGains
from shard_nipype.scanner.term import Scene
from shard_nipype.scanner.terms import term_sizes
from shard_nipype.simulation.dataset import Simulation, simulate_dataset
from shard_nipype.simulation.score import pose_errors
from shard_nipype.simulation.shots_table import read_runs

TERMS = ("receive_field", "signal_drift", "slice_gains", "frequency_drift", "field_change")


def corrected(case, preset="default", **off):
    """The state after the correction, and its figures."""
    settings = load_settings(preset=preset, method=off)
    (scan,) = plan_dataset(case / "bids", settings).scans
    keep = "acquisition", "poses", "weights", "mask", "field", "scanner"
    steps = table.correction(scan, settings)[:-1]
    state = SimpleNamespace(**run_in_memory(steps, given_values(scan), settings, keep=keep))
    state.scene = Scene(state.acquisition, state.poses, state.field)
    sizes = term_sizes(state.scanner, state.scene, state.mask)
    del sizes["eddy_rms_mm"]
    return state, sizes


def residuals(state):
    """Of each shell's inliers."""
    return np.exp([mixture.means[0] for mixture in state.weights.mixtures])


def truth_file(case, ending):
    return next(case.glob(f"truth/*/*{ending}"))


def translation_error(case, state):
    true, centre = read_runs(truth_file(case, "_shots.tsv")), state.acquisition.pivot.centre
    return pose_errors(true.poses[true.brain], log_pose(state.poses)[true.brain], centre)[1]


@pytest.fixture(scope="module")
def moving(tmp_path_factory):
    case = tmp_path_factory.mktemp("moving") / "case"
    effects = ("receive-field", "signal-drift", "spin-history")
    simulate_dataset(case, Simulation(motion="severe", effects=effects))
    return case, *corrected(case)


def test_the_receive_field_is_learnt_from_the_motion(moving):
    case, state, _ = moving
    image, acquisition = nib.load(truth_file(case, "_receivefield.nii.gz")), state.acquisition
    (blocks,), logs, true, found = blocks_of(acquisition), np.log(image.get_fdata()), [], []
    gains = state.scanner.term(ReceiveField).block_gains(state.scene, blocks)
    slices, flat = np.indices((blocks.shape[0], np.prod(blocks.shape[1:]))).reshape(2, -1)
    points = blocks.points(slices, flat)
    brain = np.linalg.norm(points - acquisition.pivot.centre, axis=1) < acquisition.pivot.radius

    def coil(mm):
        return ndimage.map_coordinates(
            logs, apply_affine(np.linalg.inv(image.affine), mm).T, order=1
        )

    for index, shots in enumerate(blocks.shots):  # only its changes along the head's path can show
        in_head = blocks.in_head(state.poses, shots[slices], slices, flat)
        true.append(coil(points[brain]) - coil(in_head[brain]))
        found.append(gains(index).ravel()[brain])
    assert np.std(np.subtract(found, true)) < 0.4 * np.std(true)


def test_the_signals_drift_is_found_in_a_moving_head(moving):
    case, state, _ = moving
    true = np.genfromtxt(truth_file(case, "_drifts.tsv"), names=True)["gain"]
    found = np.exp(state.scanner.term(SignalDrift).drift)[state.acquisition.volume_of_shot]
    assert np.std(found - true) < 0.3 * np.std(true)


def test_the_terms_lower_the_residual_and_can_be_turned_off(moving):
    case, state, figures = moving
    plain, nothing = corrected(case, **dict.fromkeys(TERMS, False))
    assert not any(nothing.values())
    found = {name for name, size in figures.items() if size}
    assert found == {"receive_field_percent", "signal_drift_percent", "slice_gain_percent"}
    assert residuals(state)[0] < 0.8 * residuals(plain)[0]
    assert translation_error(case, state) < translation_error(case, plain)


def test_a_moving_head_in_a_perfect_scanner_gets_no_term(tmp_path):
    simulate_dataset(tmp_path / "case", Simulation(motion="strong", dropouts=0))
    state, figures = corrected(tmp_path / "case")
    del figures["slice_gain_percent"]
    gains = state.scanner.term(SliceGains)
    assert gains is None or gains.slices[0].any(axis=2).mean() < 0.01
    assert not any(figures.values()) and not state.scanner.term(EddyCurrents)


def test_misfit_in_a_faint_shell_does_not_bring_in_slice_gains(monkeypatch):
    """Opposite runs leave some at the ventricles, in the highest shell."""
    monkeypatch.setattr(slice_gains, "slice_basis", lambda *_: np.eye(1))
    blocks, gains = SimpleNamespace(shots=np.arange(20).reshape(2, 10)), np.zeros((2, 10, 1))
    precisions = np.ones_like(gains) * [[[5000.0]], [[50.0]]]
    runs = [MeasuredGains(blocks, gains, precisions, precisions)]
    for volume, needed in enumerate([True, False]):
        found = gains.copy()
        found[volume, 4] = 0.1
        assert (slice_gains._weighted_size(None, runs, [found], np.ones(20)) > 0.01) == needed


def test_eddy_currents_and_frequency_drift_stay_out_of_a_still_heads_poses(tmp_path):
    case, effects = tmp_path / "case", ("eddy-currents", "frequency-drift", "receive-field")
    simulate_dataset(case, Simulation(motion="still", distortion="interleaved", effects=effects))
    state, figures = corrected(case)
    eddy, acquisition = state.scanner.term(EddyCurrents), state.acquisition
    assert eddy.curvature is not None and eddy.long_term_shape is not None
    hz = np.genfromtxt(truth_file(case, "_drifts.tsv"), names=True)["frequency_hz"]
    mm = np.ptp(hz) * np.linalg.norm(acquisition.encoding_shifts[0])
    assert figures["frequency_drift_mm"] == pytest.approx(mm, rel=0.1)
    assert figures["receive_field_percent"] == figures["field_change_mm"] == 0
    assert translation_error(case, state) < 0.06


def test_the_dhcp_preset_corrects_as_well_as_the_default(tmp_path):
    case = tmp_path / "case"
    # Slices twice as thick as they are apart, as the preset takes them to be.
    simulate_dataset(case, Simulation(protocol="micro", distortion="interleaved", thickness=8))
    dhcp, default = (corrected(case, preset)[0] for preset in ("dhcp", "default"))
    assert translation_error(case, dhcp) < min(
        1.2 * translation_error(case, default), 0.5
    )  # of 1 mm
    # Its slice profile is not the default's Gaussian, and fits the sharp b=0 images better.
    ratios = residuals(dhcp) / residuals(default)
    assert ratios[1:] == pytest.approx(1, abs=0.05)
    assert 0.8 < ratios[0] < 1.05
