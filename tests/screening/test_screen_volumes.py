"""Volumes whose values or brightness contradict their labels."""

from dataclasses import replace

import numpy as np
import pytest
from bids_files import plan, said, spread
from pydantic import TypeAdapter
from screening_cases import Case

from shard_nipype.io.images import read_series
from shard_nipype.model.harmonics import sh_basis
from shard_nipype.scan import Scan
from shard_nipype.screening import screen_scan
from shard_nipype.screening.anisotropy import follows_directions


def assert_untouched(case):
    before = case.copy()
    assert case.screened() == case.scan
    assert all(map(np.array_equal, case.runs, before.runs))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"motion": "severe", "dropouts": 0.4, "blotches": True, "snr": 15, "seed": 2},
        {"distortion": "interleaved", "fieldmap": False},
        {"motion": "still", "snr": np.inf, "protocol": "micro"},
    ],
)
def test_simulated_babies_pass(simulated, options):
    assert_untouched(Case.of(simulated(**options)))


def test_real_scans_pass(test_data):
    scans = plan(test_data / "scans").scans
    assert len(scans) == 7 and not any(said(x.warnings, "the same thing") for x in scans)
    for scan in scans:
        assert_untouched(Case(scan, [read_series(run) for run in scan.runs]))


def test_an_unweighted_volume_that_is_labelled_weighted_becomes_unweighted(baby):
    truth, volume = baby.scan, baby.at(0)[2]
    bvalues, directions = truth.bvalues, truth.directions
    bvalues[volume], directions[volume] = 1500, (0.6, 0.8, 0)
    baby.label(bvalues=bvalues.tolist(), directions=map(tuple, directions.tolist()))
    scan = baby.screened()
    assert replace(scan, warnings=()) == truth
    assert said(scan.warnings, "sub-01_dwi.nii.gz", f"volume {volume}:", "b=0")
    assert TypeAdapter(Scan).validate_json(TypeAdapter(Scan).dump_json(scan)) == scan


@pytest.mark.parametrize(("label", "truth"), [(0, 700), (0, 1500), (700, 1500), (1500, 700)])
def test_a_volume_of_another_shell_gets_no_weight(baby, label, truth):
    volume = baby.at(label)[0]
    noise = np.random.default_rng(0).uniform(0.99, 1.01, baby.runs[0][0].shape)
    baby.runs[0][volume] = baby.runs[0][baby.at(truth)[0]] * noise
    scan = baby.screened()
    assert scan.unusable_volumes == (volume,) and said(scan.warnings, f"volume {volume}:")


@pytest.mark.parametrize(
    ("kind", "bvalue"), [("zeros", 0), ("constant", 700), ("noise", 1500), ("loud noise", 0)]
)
def test_a_volume_without_signal_gets_no_weight(baby, kind, bvalue):
    volume, series = baby.at(bvalue)[1], baby.runs[0]
    noise = np.hypot(*np.random.default_rng(0).normal(size=(2, *series[0].shape)))
    level = series[volume].mean()
    series[volume] = {"zeros": 0, "constant": level, "noise": noise * level / 20}.get(
        kind, noise * level * 4
    )
    scan = baby.screened()
    assert scan.unusable_volumes == (volume,)
    assert said(scan.warnings, f"volume {volume}: no signal") and len(scan.warnings) == 1


def test_volumes_count_in_their_file_and_across_runs(siemens):
    siemens.runs[1][3:6] = 0
    scan = siemens.screened()
    assert scan.unusable_volumes == (24, 25, 26)
    assert said(scan.warnings, scan.runs[1].image.name, "volumes 3 to 5 (volumes 24 to 26 of")


def test_a_shell_is_never_left_without_volumes(baby):
    baby.runs[0][baby.at(0)] = 0
    scan = baby.screened()
    assert not scan.unusable_volumes and said(scan.warnings, "no usable volume is left at b=0")
    assert said(scan.warnings, "only noise or zeros", "Nothing can replace volumes 0")
    assert not said(scan.warnings, "not used")


@pytest.mark.parametrize("others", [False, True])
def test_false_b0_volumes_are_said_to_be_left_out_only_if_they_are(simulated, others):
    case = Case.of(simulated(distortion="runs") if others else simulated())
    case.runs[0][case.at(0)] = case.runs[0][case.at(700)[: len(case.at(0))]] * np.float32(1.01)
    scan = case.screened()
    assert scan.unusable_volumes == tuple(case.at(0)) * others
    assert said(scan.warnings, "diffusion cannot explain")
    assert said(scan.warnings, "Those b=0 volumes are not used") == others


def test_copies_of_one_volume_are_warned_of(test_data):
    scan = Case.of(test_data / "hard-scans", {"participants": ["copies"]}).screened()
    assert said(scan.warnings, "volumes 1 to 6", "exact copies")


def test_a_run_whose_only_unweighted_volume_is_weighted_is_warned_of(siemens):
    siemens.runs[1][0] = (siemens.runs[1][1] + siemens.runs[1][2]) / 2
    scan = siemens.screened()
    assert scan.unusable_volumes == (21,) and scan.field is None
    assert said(scan.warnings, "volume 0 (volume 21")


@pytest.mark.parametrize(
    ("slip", "with_directions"), [(1, True), (-3, False), ("reversed", True), ("reversed", False)]
)
def test_a_table_that_is_out_of_step_is_put_back(baby, slip, with_directions):
    truth, count = baby.scan, len(baby.runs[0])
    rows = np.arange(count)[::-1] if slip == "reversed" else np.roll(np.arange(count), slip)
    bvalues = truth.bvalues[rows]
    directions = truth.directions[rows if with_directions else slice(None)]
    directions[~directions.any(axis=1)] = (1, 0, 0)  # as scanners that give b=0 a vector
    directions[bvalues == 0] = 0
    baby.label(bvalues=bvalues.tolist(), directions=map(tuple, directions.tolist()))
    scan = baby.screened()
    lost = () if with_directions else np.flatnonzero((bvalues == 0) & (truth.bvalues > 0))
    assert scan.unusable_volumes == tuple(lost) and said(scan.warnings, ".bval")
    for part in ("bvalues", "directions"):
        assert np.array_equal(*(np.delete(getattr(x, part), list(lost), 0) for x in (scan, truth)))


def test_a_real_table_in_reverse_order_is_put_back(siemens):
    truth = siemens.scan
    siemens.label(bvalues=truth.runs[0].bvalues[::-1], directions=truth.runs[0].directions[::-1])
    scan = siemens.screened()
    assert replace(scan, warnings=()) == truth and said(scan.warnings, "reverse order")


def test_swapped_shells_are_put_back(baby):
    truth = baby.scan
    baby.label(bvalues=[{700: 1500.0, 1500: 700.0}.get(b, 0.0) for b in truth.bvalues])
    baby.scan = replace(
        baby.scan,
        shells=tuple(
            replace(truth.shells[n], bvalue=shell.bvalue)
            for n, shell in zip((0, 2, 1), truth.shells, strict=True)
        ),
    )
    scan = baby.screened()
    assert replace(scan, warnings=()) == truth and said(scan.warnings, "swapped")


def test_a_table_of_another_scan_is_warned_of(baby):
    rows = np.random.default_rng(0).permutation(len(baby.runs[0]))
    run = baby.scan.runs[0]
    baby.label(bvalues=np.take(run.bvalues, rows), directions=[run.directions[n] for n in rows])
    assert said(baby.screened().warnings, "belongs to this image")


@pytest.mark.parametrize(
    ("which", "factor"), [("one", 1.4), ("first", 0.3), ("half", 0.3), ("half", 1.4), ("all", 3)]
)
def test_volumes_on_another_scale_are_rescaled(baby, which, factor):
    truth, count = baby.runs[0].copy(), len(baby.runs[0])
    powers = {
        "one": np.arange(count) == 7,
        "first": np.arange(count) == 0,
        "half": np.arange(count) >= count // 2,
        "all": np.random.default_rng(0).uniform(-1, 1, count),
    }[which]
    baby.runs[0] *= (factor**powers).astype(np.float32)[:, None, None, None]
    scan = baby.screened()
    gains = baby.runs[0].mean(axis=(1, 2, 3)) / truth.mean(axis=(1, 2, 3))
    errors = np.abs(gains / np.median(gains) - 1)
    # With no two volumes on one scale, the higher floor of b=0 cannot be told from its scale.
    assert errors.max() < (0.1 if which == "all" else 0.06)
    assert said(scan.warnings, "another scale") and not scan.unusable_volumes


def test_a_real_volume_on_another_scale_is_rescaled(siemens):
    truth = siemens.runs[0][5].copy()
    siemens.runs[0][5] *= 1.5
    assert said(siemens.screened().warnings, "volume 5:", "another scale")
    assert siemens.runs[0][5].mean() == pytest.approx(truth.mean(), rel=0.03)


def test_volumes_that_each_fill_the_range_are_warned_of(siemens):
    siemens.runs[0] *= 4095 / siemens.runs[0].max(axis=(1, 2, 3), keepdims=True)
    assert said(siemens.screened().warnings, "one scale")


@pytest.mark.parametrize(("bits", "top"), [(8, 1.5), (16, 1.1), (16, 1.9)])
def test_values_that_overflowed_a_signed_type_are_restored(siemens, bits, top):
    half, series = 2 ** (bits - 1), siemens.runs[0]
    truth = np.rint(series * (top * half / series.max()))
    series[...] = (truth + half) % (2 * half) - half
    assert said(siemens.screened().warnings, "volume 0:", "negative values")
    assert np.array_equal(series, truth)


def test_negative_noise_is_not_taken_for_overflow(baby):
    series = baby.runs[0]
    noise = np.random.default_rng(0).normal(0, 600, series.shape)
    truth = np.rint(series * (45000 / series.max()) + noise)
    series[...] = truth.astype(np.int64).astype(np.int16)
    assert said(baby.screened().warnings, "negative values") and np.array_equal(series, truth)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda x: np.minimum(x, 1500), "clipped"),
        (lambda x: np.rint(x * 3) % 4096, "wrapped around"),
        (lambda x: x * np.cos(np.arange(x.shape[-1]) / 4), "negative values"),
    ],
)
def test_values_that_are_lost_are_warned_of(siemens, spoil, words):
    siemens.runs[0][...] = spoil(siemens.runs[0])
    assert said(siemens.screened().warnings, siemens.scan.runs[0].image.name, words)


def test_a_huge_voxel_is_replaced(baby):
    truth = baby.runs[0][3, 16, 20, 20]
    baby.runs[0][3, 16, 20, 20] = 1e30
    assert said(screen_scan(baby.scan, baby.runs, threads=2).warnings, "volume 3:", "replaced")
    assert baby.runs[0][3, 16, 20, 20] == pytest.approx(truth, rel=0.3)


def test_a_weighted_volume_at_b0_beside_a_spoilt_one_swaps_no_shells(siemens):
    series = np.concatenate([siemens.runs[0], siemens.runs[0][:1]])
    series[-1, 6::13] *= 0.2
    series[0] = (series[1] + series[2]) / 2
    run = replace(siemens.scan.runs[0].with_volumes([*range(21), 0]), volumes=tuple(range(22)))
    given = replace(siemens.scan, runs=(run,), shell_of_volume=(0, *[1] * 20, 0), field=None)
    scan = screen_scan(given, [series])
    assert scan.runs == given.runs and scan.unusable_volumes == (0,)


def test_directions_alone_in_reverse_order_are_put_back(siemens):
    truth = siemens.scan
    first, *rest = truth.runs[0].directions
    siemens.label(directions=[first, *rest[::-1]])
    scan = siemens.screened()
    assert replace(scan, warnings=()) == truth and said(scan.warnings, "reverse order")


@pytest.mark.parametrize("share", [0.3, 0.8])
def test_lost_shots_that_take_their_noise_along_are_no_other_scale(baby, share):
    rng, series = np.random.default_rng(1), baby.runs[0]
    lost = rng.random(series.shape[:2]) < share * (rng.random((len(series), 1)) < 0.6)
    lost[baby.at(0)] = False
    series[lost] *= rng.uniform(0.05, 0.75, (lost.sum(), 1, 1)).astype(np.float32)
    assert_untouched(baby)


def test_a_turn_of_the_head_is_not_taken_for_the_effect_of_directions():
    rng = np.random.default_rng(0)
    for _ in range(50):
        directions = rng.permutation(spread(20))
        anisotropy = sh_basis(directions, 2)[:, 1:] @ rng.normal(size=(5, 300))
        turn = np.outer(np.arange(20) >= rng.integers(5, 15), rng.normal(0, 5, 300))
        noise = rng.normal(0, 0.1, turn.shape)
        assert follows_directions(anisotropy + noise, directions)
        assert not follows_directions(anisotropy + turn + noise, np.roll(directions, 1, axis=0))


@pytest.mark.parametrize("share", [0.35, 0.5, 0.7])
def test_a_step_in_the_gain_is_undone_alike_in_every_shell(baby, share):
    before = baby.copy().runs[0]
    baby.runs[0][int(share * len(before)) :] *= 1.25
    baby.screened()
    ratios = baby.runs[0].sum(axis=(1, 2, 3)) / before.sum(axis=(1, 2, 3))
    assert np.ptp(np.log(ratios)) < 0.1


def test_an_appended_adc_map_is_not_taken_for_b0(baby):
    series, volume = baby.runs[0], baby.at(0)[-1]
    unweighted, weighted = series[baby.at(0)[0]], series[baby.scan.bvalues > 0].mean(axis=0)
    series[volume] = 900 * np.abs(np.log(unweighted / weighted)) * (unweighted > unweighted.mean())
    scan = baby.screened()
    assert scan.unusable_volumes == (volume,) and said(scan.warnings, "ADC")


def test_a_slice_that_no_volume_has_is_warned_of(baby):
    baby.runs[0][:, [0, 15]] = 0
    assert said(baby.screened().warnings, "slices [15] lie within the head")
