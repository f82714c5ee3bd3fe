"""Finding and checking fields, phase encodings, masks and priors."""

import json

import nibabel as nib
import numpy as np
import pytest
from bids_files import (
    AFFINE,
    BVALUES,
    SHAPE,
    SHOTS,
    add_run,
    beside,
    only_scan,
    plan,
    problems,
    said,
    save,
    scan_of,
    vectors_for,
)

from shard_nipype.errors import InputError
from shard_nipype.planning import protocol
from shard_nipype.scan import Encoding, EstimatedField, MeasuredField

TARGET = "dwi/sub-01_dwi.nii.gz"
ONES = np.ones(SHAPE)
FAR = AFFINE + np.outer([1, 0, 0, 0], [0, 0, 0, 300])


def add_map(root, suffix="fieldmap", data=ONES, affine=AFFINE, **sidecar):
    return save(root / "sub-01" / "fmap" / f"sub-01_{suffix}.nii.gz", data, affine, **sidecar)


def table(path, rows):
    np.savetxt(path, rows)
    return path


@pytest.mark.parametrize(
    ("run", "fieldmap"),
    [
        ({}, {"IntendedFor": TARGET}),
        ({}, {"IntendedFor": ["func/sub-01_task-a_bold.nii.gz", TARGET]}),
        ({}, {"IntendedFor": [f"bids::sub-01/{TARGET}"]}),
        ({"B0FieldSource": "b0"}, {"B0FieldIdentifier": "b0"}),
        ({"B0FieldSource": ["b0"]}, {"B0FieldIdentifier": ["other", "b0"]}),
        ({}, {"B0FieldIdentifier": "b0"}),
    ],
)
def test_every_link_finds_the_field(tmp_path, run, fieldmap):
    add_run(tmp_path, **run)
    image, magnitude = add_map(tmp_path, Units="Hz", **fieldmap), add_map(tmp_path, "magnitude")
    scan = only_scan(tmp_path)
    assert scan.field == MeasuredField("map", (image,), magnitude=magnitude)
    assert not scan.warnings
    assert only_scan(tmp_path, ignore="fieldmaps").field is None


@pytest.mark.parametrize(
    ("run", "fieldmap", "warned"),
    [
        ({}, {}, True),
        ({}, {"IntendedFor": "dwi/sub-01_acq-other_dwi.nii.gz"}, False),
        ({}, {"B0FieldIdentifier": "bold"}, False),
        ({"B0FieldSource": "b0"}, {"B0FieldIdentifier": "bold"}, True),
    ],
)
def test_a_field_that_may_be_for_other_data_is_not_applied(tmp_path, run, fieldmap, warned):
    add_run(tmp_path, **run)
    (tmp_path / "sub-01" / "func").mkdir()
    add_map(tmp_path, Units="Hz", **fieldmap)
    scan = only_scan(tmp_path)
    assert (scan.field, bool(scan.warnings)) == (None, warned)


@pytest.mark.parametrize(("units", "value"), [("Hz", 100), ("rad/s", 628.3185), ("T", 2.348660e-6)])
def test_units_and_another_grid(tmp_path, units, value):
    add_run(tmp_path)
    add_map(
        tmp_path,
        data=np.ones((4, 4, 6)),
        affine=AFFINE * [2, 2, 2, 1],
        Units=units,
        IntendedFor=TARGET,
    )
    scan = only_scan(tmp_path)
    assert scan.field.hz_per_unit * value == pytest.approx(100, rel=1e-6)
    assert scan.field.volume == 0 and said(scan.assumptions, "volume 0")


@pytest.mark.parametrize(
    ("fieldmap", "message"),
    [
        ({}, "has no units"),
        ({"Units": "ppm"}, "one of Hz"),
        ({"Units": "Hz", "affine": FAR}, "does not overlap"),
        ({"Units": "Hz", "data": np.ones((*SHAPE, 2))}, "2 volumes"),
        ({"suffix": "phasediff", "EchoTime1": 0.005}, "EchoTime1 and EchoTime2"),
        ({"suffix": "phase1", "EchoTime": 0.005}, "no _phase2"),
    ],
)
def test_an_unusable_field_refuses_the_scan(tmp_path, fieldmap, message):
    add_run(tmp_path)
    add_map(tmp_path, IntendedFor=TARGET, **fieldmap)
    assert message in problems(tmp_path)


def test_one_voxel_keeps_a_mask_from_being_blank(tmp_path):
    image, mask = add_run(tmp_path), np.zeros((40, 40, 12))
    with pytest.raises(InputError, match="zero everywhere"):
        scan_of(image, mask=save(tmp_path / "mask.nii.gz", mask))
    mask[-1, -1, -1] = 1
    assert scan_of(image, mask=save(tmp_path / "mask.nii.gz", mask)).mask


def test_a_phase_difference_and_two_phases(tmp_path):
    add_run(tmp_path)
    magnitude = add_map(tmp_path, "magnitude1")
    difference = add_map(tmp_path, "phasediff", EchoTime1=0.005, EchoTime2=7.5, IntendedFor=TARGET)
    common = {"echo_times": (0.005, 0.0075), "magnitude": magnitude}
    assert only_scan(tmp_path).field == MeasuredField("phasediff", (difference,), **common)
    difference.unlink()
    first = add_map(tmp_path, "phase1", EchoTime=0.005, IntendedFor=TARGET)
    second = add_map(tmp_path, "phase2", EchoTime=0.0075, IntendedFor=TARGET)
    assert only_scan(tmp_path).field == MeasuredField("phasediff", (first, second), **common)


@pytest.mark.parametrize(("keys", "readout"), [({}, 0.006), ({"ReconMatrixPE": 41}, 0.04)])
def test_the_readout_time_from_the_echo_spacing(tmp_path, keys, readout):
    image = add_run(tmp_path, TotalReadoutTime=None, EffectiveEchoSpacing=0.001, **keys)
    assert scan_of(image).runs[0].encodings[0] == Encoding(1, -1, pytest.approx(readout))


@pytest.mark.parametrize(
    ("keys", "advice", "mend"),
    [
        (
            {"PhaseEncodingDirection": None, "PhaseEncodingAxis": "j"},
            "add PhaseEncodingDirection",
            {"metadata": [{"PhaseEncodingDirection": "j-"}]},
        ),
        (
            {"TotalReadoutTime": None, "EstimatedTotalReadoutTime": 0.04},
            "--fallback-total-readout-time estimated",
            {"fallback_total_readout_time": "estimated"},
        ),
        ({"TotalReadoutTime": 40}, "add TotalReadoutTime", {"fallback_total_readout_time": 0.04}),
    ],
)
def test_a_measured_field_is_never_applied_by_guess(tmp_path, keys, advice, mend):
    image = add_run(tmp_path, **keys)
    field = add_map(tmp_path, Units="Hz", IntendedFor=TARGET)
    scan = only_scan(tmp_path)
    assert scan.field is None and said(scan.warnings, "not applied", advice)
    with pytest.raises(InputError, match=advice[1:]):
        scan_of(image, field=field)
    mended = only_scan(tmp_path, **mend)
    assert mended.field and mended.runs[0].encodings[0] == Encoding(1, -1, 0.04)


def test_runs_named_as_opposites_must_not_share_a_direction(tmp_path):
    add_run(tmp_path, "sub-01_dir-AP")
    add_run(tmp_path, "sub-01_dir-PA")
    assert "named as the opposite" in problems(tmp_path, field=add_map(tmp_path))


def test_an_epi_map_gives_its_b0_volumes(tmp_path):
    add_run(tmp_path)
    keys = {"PhaseEncodingDirection": "j", "TotalReadoutTime": 0.03, "IntendedFor": TARGET}
    epi = add_map(tmp_path, "dir-PA_epi", np.ones((*SHAPE, 3)), **keys)
    table(beside(epi, ".bval"), [5, 1000, 0])
    (extra,) = only_scan(tmp_path).field.extra_runs
    assert (extra.image, extra.volumes) == (epi, (0, 2))
    assert extra.encodings == (Encoding(1, 1, 0.03),) * 2

    beside(epi, ".json").write_text(json.dumps(keys | {"PhaseEncodingDirection": "j-"}))
    scan = only_scan(tmp_path)
    assert scan.field is None and said(scan.warnings, epi.name, "opposite")


def test_an_epi_map_without_a_sign_does_not_stop_opposite_runs(tmp_path):
    add_run(tmp_path)
    add_map(tmp_path, "dir-PA_epi", PhaseEncodingAxis="j", IntendedFor=TARGET)
    assert said(only_scan(tmp_path).warnings, "No field", "add PhaseEncodingDirection")
    add_run(tmp_path, "sub-01_run-2", PhaseEncodingDirection="j")
    scan = only_scan(tmp_path)
    assert scan.field == EstimatedField() and said(scan.warnings, "left out", "dir-PA_epi")


def test_topup_coefficients_are_recognised_by_their_intent(tmp_path):
    image = add_run(tmp_path)
    origin = np.diag([2.0, 2, 2, 1])
    origin[:3, 3] = SHAPE
    coefficients = nib.Nifti1Image(np.ones((6, 6, 9), np.float32), origin)
    coefficients.header["intent_code"] = 2016
    nib.save(coefficients, path := tmp_path / "out_fieldcoef.nii.gz")
    table(tmp_path / "out_movpar.txt", np.zeros((2, 6)))
    expected = MeasuredField("topup", (path,), reference=image, volume=13)
    assert scan_of(image, field=path, field_volume=13).field == expected
    assert scan_of(image, field=path.rename(tmp_path / "field.nii.gz")).field.kind == "topup"
    with pytest.raises(InputError, match="--field-reference"):
        scan_of(add_run(tmp_path, shape=(6, 8, 12)), field=tmp_path / "field.nii.gz")
    with pytest.raises(InputError, match="none is number 14"):
        scan_of(add_run(tmp_path), field=tmp_path / "field.nii.gz", field_volume=14)
    coefficients.header["intent_p1"] = coefficients.header["intent_p2"] = 3
    coefficients.header["intent_p3"] = 3
    nib.save(coefficients, path)
    with pytest.raises(InputError, match="made for 3 × 3 × 3 mm"):
        scan_of(image, field=path)


def test_files_that_topup_wrote(tmp_path, test_data):
    fout, coefficients = (test_data / "topup" / f"topup_{x}.nii.gz" for x in ("field", "fieldcoef"))
    image = add_run(tmp_path)
    scan = scan_of(image, field=fout)
    assert scan.field.kind == "map" and not said(scan.assumptions, "in Hz")
    assert scan_of(image, field=coefficients, field_reference=fout).field.kind == "topup"


@pytest.mark.parametrize(("handedness", "flip"), [(1, 1), (-1, -1)])
def test_pe_scheme_and_acqparams_agree(tmp_path, handedness, flip):
    rows = np.array([[1, 0, 0, 0.05], [-1, 0, 0, 0.05], [0, 1, 0, 0.06], [0, -1, 0, 0.06]])
    index = np.arange(14) % 4
    keys = {"affine": AFFINE * [handedness, 1, 1, 1], "PhaseEncodingDirection": None}
    scan = scan_of(add_run(tmp_path, pe_scheme=rows[index].tolist(), **keys))
    assert scan.field == EstimatedField()
    assert scan.runs[0].encodings[1:3] == (Encoding(0, -1, 0.05), Encoding(1, 1, 0.06))

    image = add_run(tmp_path, **keys)
    assert scan_of(image, pe_scheme=table(tmp_path / "pe", rows[index])).runs == scan.runs
    acqparams = table(tmp_path / "acqparams", rows * [flip, 1, 1, 1])
    assert (
        scan_of(image, acqparams=acqparams, index=table(tmp_path / "index", index + 1)).runs
        == scan.runs
    )
    for wrong, message in ((index, "from 1 to 4"), (index[1:] + 1, "13 phase encodings for 14")):
        with pytest.raises(InputError, match=message):
            scan_of(image, acqparams=acqparams, index=table(tmp_path / "index", wrong))


def test_an_index_spans_the_runs_in_order_of_acquisition(tmp_path):
    add_run(tmp_path, "sub-01_dir-AP", PhaseEncodingDirection=None, SeriesNumber=5)
    add_run(tmp_path, "sub-01_dir-PA", [0, 0], PhaseEncodingDirection=None, SeriesNumber=4)
    acqparams = table(tmp_path / "acqparams", [[0, 1, 0, 0.05], [0, -1, 0, 0.05]])
    scan = only_scan(
        tmp_path, acqparams=acqparams, index=table(tmp_path / "index", [1] * 2 + [2] * 14)
    )
    assert [{each.sign for each in run.encodings} for run in scan.runs] == [{1}, {-1}]


def test_derivatives_give_a_mask_and_a_field_with_its_pose(tmp_path):
    root, earlier = tmp_path / "bids", tmp_path / "earlier" / "sub-01" / "dwi"
    add_run(root, "sub-01_run-1")
    add_run(root, "sub-01_run-2")
    add_map(root, Units="Hz", IntendedFor="dwi/sub-01_run-1_dwi.nii.gz")
    assert said(only_scan(root).assumptions, "only some of the runs")
    mask = save(earlier / "sub-01_desc-brain_mask.nii.gz", ONES)
    for other in ("space-MNI_desc-brain", "acq-other_desc-brain", "desc-wm"):
        save(earlier / f"sub-01_{other}_mask.nii.gz", ONES)
    field = save(earlier / "sub-01_desc-preproc_fieldmap.nii.gz", ONES, Units="Hz")
    reference = save(earlier / "sub-01_dwiref.nii.gz", ONES)
    scan = only_scan(root, {"derivatives": [tmp_path / "earlier"]})
    assert (scan.mask, scan.field) == (mask, MeasuredField("map", (field,), magnitude=reference))


def test_an_earlier_field_of_nominal_scale_is_not_applied(tmp_path):
    root, earlier = tmp_path / "bids", tmp_path / "earlier" / "sub-01" / "dwi"
    for run, direction in enumerate(("j", "j-")):
        add_run(root, f"sub-01_run-{run}", PhaseEncodingDirection=direction, TotalReadoutTime=None)
    assert only_scan(root).field == EstimatedField(nominal=True)
    field = save(
        earlier / "sub-01_desc-preproc_fieldmap.nii.gz", ONES, Units="Hz", NominalScale=True
    )
    reference = save(earlier / "sub-01_dwiref.nii.gz", ONES)
    timed = {"fallback_total_readout_time": 0.02}
    assert (
        only_scan(root, {"derivatives": [tmp_path / "earlier"]}, **timed).field == EstimatedField()
    )
    assert "nominal" in problems(root, field=field, **timed)
    assert only_scan(root, field=field, field_units="Hz", **timed).field.magnitude == reference


@pytest.mark.parametrize("suffix", ["dir-PA_epi", "magnitude1", "phase2"])
def test_an_image_of_the_head_is_not_taken_for_a_field(tmp_path, suffix):
    add_run(tmp_path)
    assert "not a field" in problems(tmp_path, field=add_map(tmp_path, suffix))


def test_a_fields_pose_does_not_change_how_its_phase_is_read(tmp_path):
    add_run(tmp_path)
    add_map(tmp_path, "phasediff", EchoTime1=0.004, EchoTime2=0.006, IntendedFor=TARGET)
    magnitude = add_map(tmp_path, "magnitude1")
    field = only_scan(tmp_path, field_volume=3).field
    assert (field.volume, field.magnitude) == (3, magnitude)


def test_a_table_of_encodings_replaces_a_faulty_sidecar(tmp_path):
    image = add_run(tmp_path, PhaseEncodingDirection="sideways")
    scheme = table(tmp_path / "pe.txt", [[0, 1, 0, 0.03]] * len(BVALUES))
    assert set(scan_of(image, pe_scheme=scheme).runs[0].encodings) == {Encoding(1, 1, 0.03)}


def test_derivatives_as_sdcflows_writes_them(tmp_path):
    root, derived = tmp_path / "bids", tmp_path / "sdcflows"
    add_run(root)
    about = {"Units": "Hz", "IntendedFor": [TARGET]}
    field = add_map(derived, "fmapid-auto0_desc-preproc_fieldmap", **about)
    add_map(derived, "fmapid-auto0_desc-coeff_fieldmap", **about)
    reference = add_map(derived, "fmapid-auto0_desc-epi_fieldmap")
    scan = only_scan(root, {"derivatives": [derived]})
    assert scan.field == MeasuredField("map", (field,), magnitude=reference)
    assert said(scan.warnings, "no _desc-brain_mask")


def test_one_mask_does_not_serve_two_heads(tmp_path):
    masks = [save(tmp_path / f"mask{label}.nii", ONES) for label in "ab"]
    for label in "ab":
        add_run(tmp_path, f"sub-{label}")
    with pytest.raises(InputError, match="mask of both sub-a and sub-b"):
        plan(tmp_path, mask=masks[0])
    assert [
        scan.mask for scan in plan(tmp_path, mask=tmp_path / "mask{subject}.nii").scans
    ] == masks
    save(masks[1], 0 * ONES)
    assert "zero everywhere" in problems(tmp_path, mask=tmp_path / "mask{subject}.nii")


def test_fixed_motion_and_weights_go_from_slice_order_to_time_order(tmp_path):
    # An order that is not its own inverse, in which each value spells its volume and lowest slice.
    motion = [[volume, lowest, 0, 0, 0, 0] for volume in range(14) for lowest in range(6)]
    weights = (np.arange(12)[:, None] % 6 + 10 * np.arange(14)) / 200
    image = add_run(tmp_path)
    files = {
        "fixed_motion": table(tmp_path / "m", motion),
        "fixed_weights": table(tmp_path / "w", weights),
    }
    priors = scan_of(image, **files).supplied
    expected = [(volume, shot[0]) for volume in range(14) for shot in SHOTS]
    assert [pose[:2] for pose in priors.motion] == expected
    assert priors.weights == pytest.approx([(10 * v + lowest) / 200 for v, lowest in expected])
    per_volume = scan_of(image, fixed_motion=table(tmp_path / "m", motion[::6])).supplied.motion
    assert [pose[0] for pose in per_volume] == [volume for volume, _ in expected]


def test_slice_and_voxel_priors(tmp_path):
    scales, weights = np.linspace(0.9, 1.1, 24).reshape(12, 2), np.linspace(0, 1, 12)
    files = {
        "slice_weights": table(tmp_path / "w", weights),
        "slice_scales": table(tmp_path / "s", scales),
        "voxel_weights": save(tmp_path / "v.nii", np.ones((*SHAPE, 14))),
    }
    priors = scan_of(add_run(tmp_path), **files).supplied
    np.testing.assert_array_equal(priors.slice_weights, weights)
    np.testing.assert_array_equal(priors.slice_scales, scales)
    assert priors.voxel_weights == files["voxel_weights"]
    repeated = table(tmp_path / "w", np.tile(weights[:, None], 300))
    assert (
        scan_of(add_run(tmp_path), slice_weights=repeated).supplied.slice_weights
        == priors.slice_weights
    )


def test_priors_that_do_not_fit_are_all_refused(tmp_path):
    add_run(tmp_path)
    text = problems(
        tmp_path,
        slice_weights=[2] * 12,
        slice_scales=table(tmp_path / "s", np.ones((2, 12))),
        voxel_weights=save(tmp_path / "v.nii", ONES, FAR),
        fixed_motion=table(tmp_path / "m", np.full((84, 6), 5)),
        fixed_weights=table(tmp_path / "w", np.ones((12, 13))),
    )
    for words in ("from 0 to 1", "2 × 12 numbers, not 12 × 2", "grid", "radians", "not 12 × 14"):
        assert words in text


@pytest.mark.parametrize("upwards", [True, False])
def test_the_dhcp_preset_on_an_interrupted_scan_without_a_sidecar(tmp_path, upwards):
    planned = np.tile([0, 400, 1000, 2600, 2600], 60).astype(float)
    vectors = np.vstack([vectors_for(planned[:62]), vectors_for(planned[62:])])
    affine = AFFINE * [1, 1, 1 if upwards else -1, 1]
    image = add_run(tmp_path, bvalues=planned, vectors=vectors, shape=(4, 4, 24), affine=affine)
    beside(image, ".json").unlink()
    assert [shell.order for shell in scan_of(image, preset="dhcp").shells] == [0, 4, 6, 8]

    save(image, np.ones((4, 4, 24, 62)), affine)
    with pytest.raises(InputError, match="--interrupted"):
        scan_of(image)
    scan = scan_of(image, preset="dhcp")
    (run,) = scan.runs
    assert [shell.order for shell in scan.shells] == [0, 2, 2, 4]
    lowest = [shot[0] if upwards else 23 - shot[-1] for shot in run.shots]
    assert (lowest, run.timed, run.profile) == ([0, 3, 2, 5, 1, 4], True, (0.25, 0.5, 0.25))
    turns = [(each.axis, each.sign) for each in run.encodings]
    assert turns[:5] == [(0, 1), (0, -1), (1, 1), (1, -1), (0, 1)]
    assert run.encodings[61].readout == 0.058 and scan.field == EstimatedField()
    assert scan.supplied.slice_weights[:: 1 if upwards else -1] == (0.1, 0.5, *[1] * 21, 0)
    assert said(scan.assumptions, "interrupted", "first 62")


def test_the_dhcp_encodings_are_anatomical_and_follow_the_last_block():
    bvalues = np.full(300, 1000.0)
    cyclic = protocol.encodings(np.eye(4), bvalues)
    assert cyclic == cyclic[:4] * 75 and (cyclic[0].axis, cyclic[0].sign) == (0, -1)
    bvalues[284:292] = 2600, 400, 2600, 1000, 1000, 2600, 0, 1000
    real = protocol.encodings(np.eye(4), bvalues)
    assert [n for n in range(300) if real[n] != cyclic[n]] == [284, 286, 287, 288, 289]
    assert protocol.encodings(np.eye(4), bvalues[:287]) == real[:287]


def test_the_dhcp_preset_says_what_overrides_what(tmp_path):
    scan = scan_of(add_run(tmp_path, bvalues=BVALUES), preset="dhcp")
    assert (scan.runs[0].shots, scan.field) == (SHOTS, None)
    assert said(scan.assumptions, "SliceTiming overrides the dhcp preset")
    assert said(scan.assumptions, "phase encoding overrides the dhcp preset")
    assert said(scan.warnings, "overrides the SliceThickness of 2 mm")


def test_a_surplus_of_encodings_is_for_a_single_run_only(tmp_path):
    rows = table(tmp_path / "pe", [[0, 1, 0, 0.05]] * 30)
    assert scan_of(add_run(tmp_path, "sub-01_run-1"), pe_scheme=rows, interrupted=True)
    add_run(tmp_path, "sub-01_run-2")
    assert "30 phase encodings for 28" in problems(tmp_path, pe_scheme=rows, interrupted=True)


@pytest.mark.parametrize(
    ("stated", "fallback", "used"), [(0.04, 0.03, 0.04), (None, 0.03, 0.03), (None, None, 0.058)]
)
def test_the_dhcp_readout_time_comes_last(tmp_path, stated, fallback, used):
    image = add_run(tmp_path, PhaseEncodingDirection=None, TotalReadoutTime=stated)
    scan = scan_of(image, preset="dhcp", fallback_total_readout_time=fallback)
    assert {each.readout for each in scan.runs[0].encodings} == {used}


def test_a_field_volume_cannot_serve_two_scans(tmp_path):
    for run in (1, 2):
        add_run(tmp_path, f"sub-01_run-{run}")
    given = {"field": save(tmp_path / "hz.nii", ONES), "field_volume": 3}
    assert only_scan(tmp_path, **given).field.volume == 3
    with pytest.raises(InputError, match=r"--field-volume.*both"):
        plan(tmp_path, separate_all_dwis=True, **given)


@pytest.mark.parametrize("eddy", ["on", "auto", "off"])
def test_fixed_motion_says_that_eddy_currents_stay(tmp_path, eddy):
    motion = table(tmp_path / "m", np.zeros((14, 6)))
    scan = scan_of(add_run(tmp_path), fixed_motion=motion, method={"eddy_currents": eddy})
    assert said(scan.warnings, "eddy currents") == (eddy == "on")
    assert said(scan.assumptions, "eddy currents") == (eddy == "auto")
