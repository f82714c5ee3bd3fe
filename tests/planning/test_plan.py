"""Finding scans in a dataset, merging their runs, and describing them."""

import json
import shutil
from itertools import permutations, product

import numpy as np
import pytest
from bids_files import (
    AFFINE,
    BVALUES,
    SHAPE,
    SIDECAR,
    add_run,
    beside,
    only_scan,
    plan,
    problems,
    said,
    save,
    scan_of,
)
from scipy.spatial.transform import Rotation

from shard_nipype.errors import InputError
from shard_nipype.io.images import read_series
from shard_nipype.planning.describe import describe_scan
from shard_nipype.planning.discovery import is_valid
from shard_nipype.planning.plan import plan_files
from shard_nipype.scan import EstimatedField
from shard_nipype.settings import Settings

UNSIGNED = {"PhaseEncodingDirection": None, "PhaseEncodingAxis": "j", "TotalReadoutTime": None}
DIRECTIONS = [
    {"dir": "AP", "PhaseEncodingDirection": "j-"},
    {"dir": "PA", "PhaseEncodingDirection": "j"},
]


def names(result):
    return [scan.name for scan in result.scans]


def test_labels_and_awkward_relative_paths(tmp_path, monkeypatch):
    root = tmp_path / "sub-x_run-2" / 'l\'étude "a" [1] {name}'
    for name in ("sub-01_ses-a", "sub-01_ses-b", "sub-010_ses-a"):
        add_run(root, name)
    monkeypatch.chdir(root.parent)
    bare = only_scan(root, {"participants": ["01"], "sessions": ["b"]})
    assert only_scan(root.name, {"participants": ["sub-01"], "sessions": ["ses-b"]}) == bare
    assert (bare.name, bare.subject, bare.session) == ("sub-01_ses-b", "01", "b")


def test_wrong_calls(tmp_path):
    with pytest.raises(InputError, match="is not a folder"):
        plan(tmp_path / "absent")
    with pytest.raises(InputError, match="no diffusion data"):
        plan(tmp_path)
    add_run(tmp_path, "sub-01_ses-a")
    with pytest.raises(InputError, match=r"has no sub-1\. The nearest labels are 01"):
        plan(tmp_path, {"participants": ["01", "1"]})
    with pytest.raises(InputError, match="has no ses-b"):
        plan(tmp_path, {"sessions": ["b"]})


@pytest.mark.parametrize(
    ("subjects", "description"),
    [(2, None), (8, "[1]"), (8, "{"), (8, '{"DatasetType": "derivative"}')],
)
def test_an_untidy_dataset_runs_and_a_broken_scan_stops_no_other(tmp_path, subjects, description):
    images = [add_run(tmp_path, f"sub-{number}") for number in range(subjects)]
    images[1].unlink()
    images[1].symlink_to("nowhere")
    save(tmp_path / "sub-t1" / "anat" / "sub-t1_T1w.nii", np.ones(SHAPE))
    for stray in ("._sub-0_dwi.nii.gz", "sub-0_dwi copy.nii.gz", "sub-7_dwi.nii", "notes.json"):
        images[0].with_name(stray).write_text("?")
    (tmp_path / "dataset_description.json").unlink()
    if description:
        (tmp_path / "dataset_description.json").write_text(description)
    before = sorted(tmp_path.rglob("*"))
    result = plan(tmp_path)
    assert len(result.scans) == subjects - 1
    assert [(each.name, each.subject) for each in result.refused] == [("sub-1", "1")]
    assert said(result.refused[0].problems, "datalad get")
    assert said(result.notes, "No diffusion data", "sub-t1")
    assert said(result.notes, "sub-7_dwi.nii is left out")
    assert sorted(tmp_path.rglob("*")) == before


def test_names_outside_bids_need_validation_off(tmp_path):
    add_run(tmp_path, "sub-01_site-x")
    with pytest.raises(InputError, match="--skip-bids-validation"):
        plan(tmp_path)
    assert only_scan(tmp_path, {"validate": False}).name == "sub-01_site-x"


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ({"acquisition": None}, "sub-01_run-01"),
        ({"acquisition": "*", "suffix": "dwi", "datatype": "dwi"}, "sub-01_acq-a_run-02"),
        ({"run": [2.0, " 3"]}, "sub-01_acq-a_run-02"),
    ],
)
def test_filter_files(tmp_path, query, expected):
    add_run(tmp_path, "sub-01_run-01")
    add_run(tmp_path, "sub-01_acq-a_run-02")
    (tmp_path / "filter.json").write_text(json.dumps({"dwi": query, "t1w": {"run": 9}}))
    assert only_scan(tmp_path, {"filter_file": tmp_path / "filter.json"}).name == expected


@pytest.mark.parametrize(
    ("query", "message"),
    [({"aquisition": "a"}, "'acquisition'"), ({"run": [1, ""]}, "not a label")],
)
def test_a_filter_that_could_match_nothing_is_a_wrong_call(tmp_path, query, message):
    (tmp_path / "filter.json").write_text(json.dumps({"dwi": query}))
    with pytest.raises(InputError, match=message):
        plan(tmp_path, {"filter_file": tmp_path / "filter.json"})


def test_names_are_valid_where_the_validator_says_so():
    from bids_validator import BIDSValidator

    entities = ["", "_ses-a", "_acq-B1", "_rec-x", "_dir-AP", "_run-01", "_run-x", "_part-mag"]
    names = [
        f"/sub-01{folder}/dwi/sub-01{''.join(parts)}_dwi.nii.gz"
        for folder, parts in product(["", "/ses-a", "/ses-b"], permutations(entities, 3))
    ]
    valid = list(filter(is_valid, names))
    assert 50 < len(valid) < len(names) / 2
    assert valid == list(filter(BIDSValidator().is_bids, names))


def test_a_pybids_database_gives_the_same_plan(tmp_path):
    from bids import BIDSLayout

    root, options = tmp_path / "bids", {"database_dir": tmp_path / "index"}
    add_run(root)
    direct = only_scan(root, options)
    BIDSLayout(root, database_path=tmp_path / "index")
    assert only_scan(root, options) == direct
    add_run(tmp_path / "other")
    with pytest.raises(InputError, match="is an index of"):
        plan(tmp_path / "other", options)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_sidecars_are_inherited_in_any_encoding(tmp_path, encoding):
    image = add_run(tmp_path)
    clean = only_scan(tmp_path)
    general = json.dumps(SIDECAR | {"EchoTime": 0.5, "Site": "Zürich"}, ensure_ascii=False)
    (tmp_path / "dwi.json").write_text(general, encoding)
    (tmp_path / "acq-other_dwi.json").write_text('{"PhaseEncodingDirection": "i"}')
    beside(image, ".json").write_text('{"EchoTime": "0.08"}', encoding)
    assert only_scan(tmp_path) == clean


def test_all_of_a_scans_problems_are_told_at_once(tmp_path):
    first, second = (add_run(tmp_path, f"sub-01_run-{run}") for run in (1, 2))
    beside(first, ".json").write_text('{\n"EchoTime": 0.08,\n"SliceTiming" []}')
    beside(first, ".bval").unlink()
    second.write_bytes(b"")
    beside(second, ".bvec").write_text("x")
    (refusal,) = plan(tmp_path).refused
    assert len(refusal.problems) == 4
    for words in (["run-1_dwi.json", "line 3"], ["no sub-01_run-1_dwi.bval"], ["empty"], ["'x'"]):
        assert said(refusal.problems, *words)


def test_a_key_given_twice_must_agree(tmp_path):
    image = add_run(tmp_path)
    beside(image, ".json").write_text(
        '{"PhaseEncodingDirection": "j", "PhaseEncodingDirection": "j-"}'
    )
    assert "given twice" in problems(tmp_path)


def test_metadata_for_all_scans_or_some(tmp_path):
    for name in ("sub-01", "sub-02"):
        add_run(tmp_path, name, TotalReadoutTime=None)
    tables = [{"TotalReadoutTime": 0.03}, {"subject": "02", "TotalReadoutTime": 0.06}]
    result = plan(tmp_path, metadata=[*tables, {"dir": "ap", "EchoTime": 0.1}])
    assert [scan.runs[0].encodings[0].readout for scan in result.scans] == [0.03, 0.06]
    assert said(result.scans[1].assumptions, "TotalReadoutTime = 0.06")
    assert said(result.notes, "dir-ap")


def test_magnitude_and_phase_share_their_tables(tmp_path):
    image = add_run(tmp_path)
    magnitude = image.rename(image.with_name("sub-01_part-mag_dwi.nii.gz"))
    stored = np.random.default_rng(0).integers(-4096, 4096, (*SHAPE, 14))
    phase = save(image.with_name("sub-01_part-phase_dwi.nii.gz"), stored)
    scan = only_scan(tmp_path)
    assert (scan.name, scan.runs[0].image, scan.runs[0].timed) == ("sub-01", magnitude, True)
    np.testing.assert_allclose(
        read_series(scan.runs[0], phase=True), stored.T * np.pi / 4096, atol=1e-6
    )
    save(phase, stored[..., :3])
    assert "--ignore phase" in problems(tmp_path)
    assert only_scan(tmp_path, ignore=["phase"]).runs[0].phase is None


def test_a_magnitude_is_not_taken_for_its_own_phase(tmp_path):
    image = add_run(tmp_path)
    with pytest.raises(InputError, match="is the magnitude itself"):
        plan_files(image, beside(image, ".bval"), beside(image, ".bvec"), Settings(), phase=image)


def test_phases_are_used_in_all_weighted_runs_or_in_none(tmp_path):
    first = add_run(tmp_path, "sub-01_run-1_part-mag")
    phase = save(first.with_name("sub-01_run-1_part-phase_dwi.nii.gz"), np.ones((*SHAPE, 14)))
    add_run(tmp_path, "sub-01_run-2", bvalues=[0, 0])
    assert [run.phase for run in only_scan(tmp_path).runs] == [phase, None]
    add_run(tmp_path, "sub-01_run-2")
    scan = only_scan(tmp_path)
    assert [run.phase for run in scan.runs] == [None, None]
    assert said(scan.warnings, "run-2", "no phase")


def test_plain_files_of_one_subject_get_names_of_their_own(tmp_path):
    image = add_run(tmp_path)
    for file in list(image.parent.iterdir()):
        shutil.copy(file, file.with_name(file.name.replace("_dwi", "_AP")))
    assert scan_of(image).name == "sub-01"
    assert scan_of(image.with_name("sub-01_AP.nii.gz")).name == "sub-01AP"


def test_one_run_stored_twice_is_refused(tmp_path):
    save(beside(add_run(tmp_path), ".nii"), np.ones((*SHAPE, 14)))
    assert "names the same run" in problems(tmp_path)


def moved(shift=0.0, degrees=0.0):
    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_rotvec([degrees, 0, 0], degrees=True).as_matrix()
    pose[:3, 3] = shift
    return pose @ AFFINE


@pytest.mark.parametrize(
    "second",
    [
        {"affine": moved(1e-5)},
        {"affine": moved(3, 25)},
        {"bvalues": BVALUES[:-1]},
        {"bvalues": [0]},
    ],
    ids=["rounding", "shifted and turned", "one b=0", "b=0 alone"],
)
def test_compatible_runs_are_one_scan(tmp_path, second):
    add_run(tmp_path, "sub-01_acq-x_run-2")
    add_run(tmp_path, "sub-01_acq-x_run-10", **second)
    scan = only_scan(tmp_path)
    assert scan.name == "sub-01_acq-x"
    assert ["run-2" in run.image.name for run in scan.runs] == [True, False]
    assert len(scan.shell_of_volume) == len(scan.bvalues) > 14
    assert not scan.warnings


@pytest.mark.parametrize(
    ("key", "earlier", "later"),
    [
        ("AcquisitionTime", "9:59:4.5", "10:00:00"),
        ("AcquisitionTime", "23:58:00", "00:03:00"),
        ("AcquisitionDateTime", "2020-01-01T12:00:00", "2020-01-02T11:00:00"),
        ("SeriesNumber", 9, "10"),
    ],
)
def test_runs_are_in_order_of_acquisition(tmp_path, key, earlier, later):
    second = add_run(tmp_path, "sub-01_acq-a", **{key: later})
    first = add_run(tmp_path, "sub-01_acq-b", **{key: earlier})
    assert [run.image for run in only_scan(tmp_path).runs] == [first, second]


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"EchoTime": 0.1}, "echo times"),
        ({"MultipartID": "b"}, "MultipartID"),
        ({"affine": moved(200)}, "overlap"),
    ],
)
def test_incompatible_runs_are_scans_with_distinct_names(tmp_path, keys, reason):
    for run in range(1, 5):
        add_run(tmp_path, f"sub-01_run-{run}", **(keys if run % 2 == 0 else {}))
    result = plan(tmp_path)
    assert names(result) == ["sub-01_run-1", "sub-01_run-2"]
    assert all(len(scan.runs) == 2 and said(scan.assumptions, reason) for scan in result.scans)


def test_a_broken_run_refuses_its_own_scan_only(tmp_path):
    add_run(tmp_path, "sub-01_run-1")
    add_run(tmp_path, "sub-01_run-2").write_bytes(b"")
    add_run(tmp_path, "sub-01_run-3", EchoTime=0.1)
    assert names(plan(tmp_path)) == ["sub-01_run-3"]
    assert names(plan(tmp_path, separate_all_dwis=True)) == ["sub-01_run-1", "sub-01_run-3"]


@pytest.mark.parametrize(
    ("settings", "mend"),
    [({"ignore": "fieldmaps"}, "ignored"), ({"preset": "paper"}, "turned off")],
)
def test_opposite_runs_merge_only_where_they_can_be_unwarped(tmp_path, settings, mend):
    add_run(tmp_path, "sub-01_run-1")
    add_run(tmp_path, "sub-01_run-2", PhaseEncodingDirection="j")
    scan = only_scan(tmp_path)
    assert (scan.field, scan.shells[1].directions) == (EstimatedField(), 12)
    apart = plan(tmp_path, **settings).scans
    assert [(each.field, said(each.warnings, "Not merged", mend)) for each in apart] == [
        (None, True)
    ] * 2


def test_opposite_is_judged_in_world_space(tmp_path):
    flipped = AFFINE @ [[1, 0, 0, 0], [0, -1, 0, 6], [0, 0, 1, 0], [0, 0, 0, 1]]
    add_run(tmp_path, "sub-01_run-1")
    add_run(tmp_path, "sub-01_run-2", affine=flipped, PhaseEncodingDirection="j")
    assert only_scan(tmp_path).field is None
    add_run(tmp_path, "sub-01_run-2", affine=flipped)
    assert only_scan(tmp_path).field == EstimatedField()


def test_runs_that_are_opposite_in_name_alone(tmp_path):
    add_run(tmp_path, "sub-01_dir-AP", **UNSIGNED)
    add_run(tmp_path, "sub-01_dir-PA", **UNSIGNED)
    apart = plan(tmp_path)
    assert names(apart) == ["sub-01_dir-AP", "sub-01_dir-PA"]
    assert said(apart.scans[0].warnings, "add PhaseEncodingDirection")
    assert len(plan(tmp_path, metadata=[{"PhaseEncodingDirection": "j"}]).scans) == 2

    scan = only_scan(tmp_path, metadata=DIRECTIONS)
    assert [(x.encodings[0].sign, x.encodings[0].readout) for x in scan.runs] == [
        (-1, 0.05),
        (1, 0.05),
    ]
    assert said(scan.assumptions, "nominal")
    add_run(tmp_path, "sub-01_dir-PA", EchoTrainLength=30, **UNSIGNED)
    assert said(plan(tmp_path, metadata=DIRECTIONS).scans[1].warnings, "add TotalReadoutTime")


def test_a_short_reversed_run_merges_or_lends_its_b0(tmp_path):
    add_run(tmp_path, "sub-01_dir-AP")
    short = add_run(tmp_path, "sub-01_dir-PA", bvalues=[0], PhaseEncodingDirection="j")
    save(short, np.ones(SHAPE))  # converters write a lone volume as 3-D
    assert [len(run.volumes) for run in only_scan(tmp_path).runs] == [14, 1]
    alone = plan(tmp_path, separate_all_dwis=True)
    assert [run.image for run in alone.scans[0].field.extra_runs] == [short]
    assert names(alone) == ["sub-01_dir-AP"] and not alone.refused
    assert said(alone.notes, short.name, "only b=0")


def test_a_plain_file_is_named_after_its_stem(tmp_path):
    image = add_run(tmp_path, "sub-01_ses-a_acq-b")
    assert scan_of(image).name == "sub-01_ses-a_acq-b"
    for end in (".nii.gz", ".bval", ".bvec", ".json"):
        shutil.copy(beside(image, end), tmp_path / f"my scan_2{end}")
    scan = scan_of(tmp_path / "my scan_2.nii.gz")
    assert (scan.name, scan.subject, scan.runs[0].timed) == ("sub-myscan2", "myscan2", True)


def test_what_gibbs_removal_leaves_of_partial_fourier_is_said(tmp_path):
    image = add_run(tmp_path, PartialFourier=0.75)
    slices = {"unringing_method": "kellner"}
    assert said(scan_of(image, **slices).assumptions, "partial Fourier (0.75)", "remains")
    assert not scan_of(image).assumptions
    assert not scan_of(add_run(tmp_path, PartialFourier=1), **slices).assumptions


def test_the_description_tells_what_will_be_done(tmp_path):
    add_run(tmp_path, "sub-01_dir-AP")
    add_run(tmp_path, "sub-01_dir-PA", PhaseEncodingDirection="j", SliceTiming=None)
    scan = only_scan(tmp_path)
    text = describe_scan(scan, Settings())
    facts = ["2 are merged", "6 shots of 2 slices along k, in the order 0+6 2+8", "unknown order"]
    facts += [
        "b=1000: 24 volumes, 12 distinct directions, order 2",
        "estimated from",
        "j- (readout",
    ]
    for fact in (*facts, scan.assumptions[0], *scan.warnings):
        assert fact in text


def test_real_scans(test_data):
    result = plan(test_data / "scans")
    assert not result.refused
    found = {
        scan.name: (len(scan.runs), len(scan.runs[0].shots), scan.runs[0].timed, bool(scan.field))
        for scan in result.scans
    }
    assert found == {
        "sub-angled": (2, 36, True, False),
        "sub-canon_dir-AP": (1, 40, False, False),
        "sub-canon_dir-PA": (1, 40, False, False),
        "sub-multishell": (1, 11, False, False),
        "sub-philips": (1, 40, False, False),
        "sub-sagittal": (1, 48, True, False),
        "sub-siemens": (2, 13, True, True),
    }
    # One gradient table, played out in the scanner's axes for a straight and an oblique stack.
    straight, oblique = (np.array(run.directions[1:]) for run in result.scans[0].runs)
    assert np.all(np.abs(np.sum(straight * oblique, axis=1)) > 0.999)
    assert "dir-PA" in result.scans[-1].runs[0].image.name
    canon = only_scan(test_data / "scans", {"participants": ["canon"]}, metadata=DIRECTIONS)
    assert (canon.name, canon.field) == ("sub-canon", EstimatedField(nominal=True))


@pytest.mark.parametrize("volumes", [1, 2])
def test_a_trace_series_is_left_out_unless_it_is_alone(tmp_path, volumes):
    add_run(tmp_path, "sub-01_acq-trace", [1000] * volumes, np.zeros((volumes, 3)))
    assert "no direction to any volume" in problems(tmp_path)
    image = add_run(tmp_path)
    result = plan(tmp_path)
    (scan,) = result.scans
    assert [run.image for run in scan.runs] == [image] and not result.refused
    assert said(result.notes, "acq-trace", "left out") and said(scan.warnings, "acq-trace")
