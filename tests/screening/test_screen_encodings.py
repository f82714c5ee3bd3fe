"""Phase encodings that are not what the sidecar says."""

from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from bids_files import said, save
from screening_cases import Case

from shard_nipype import correct, load_settings
from shard_nipype.scan import EstimatedField, MeasuredField


def reversed_of(encoding):
    return replace(encoding, sign=-encoding.sign)


def as_one_run(case, second):
    """The first run, with the volumes `second` from the reversed run in their place."""
    series = case.runs[0]
    series[second] = case.runs[1][second]
    count = len(series)
    scan = replace(case.scan, runs=case.scan.runs[:1], field=None)
    return Case(replace(scan, shell_of_volume=scan.shell_of_volume[:count]), [series])


def test_a_field_map_that_is_not_reversed_gives_no_field(baby, tmp_path):
    run = baby.scan.runs[0]
    image = save(tmp_path / "epi.nii", run.to_file_order(baby.runs[0][baby.at(0)[1]]))
    extra = run.with_volumes([0])
    extra = replace(extra, image=image, encodings=(reversed_of(run.encodings[0]),))
    baby.scan = replace(baby.scan, field=EstimatedField((extra,)))
    scan = baby.screened()
    assert scan.field is None and scan.runs == baby.scan.runs
    assert said(scan.warnings, "epi.nii", "distorted alike")


def test_real_runs_of_one_encoding_that_are_labelled_opposite_give_no_field(test_data):
    case = Case.of(test_data / "scans", {"participants": ["angled"]})
    truth = case.scan
    case.label(1, encodings=map(reversed_of, truth.runs[1].encodings))
    case.scan = replace(case.scan, field=EstimatedField())
    assert replace(case.screened(), warnings=()) == truth


@pytest.mark.parametrize("field", [None, MeasuredField("map", (Path("field.nii"),))])
def test_real_opposite_runs_that_are_labelled_alike_are_warned_of(siemens, field):
    truth = siemens.scan
    siemens.label(1, encodings=truth.runs[0].encodings)
    siemens.scan = replace(siemens.scan, field=field)
    scan = siemens.screened()
    assert said(scan.warnings, truth.runs[1].image.name, "the opposite way")
    assert scan.field is None and scan.runs == truth.runs


@pytest.mark.parametrize("second", [range(1, 21, 2), range(14, 21), range(5, 9)])
def test_real_reversed_volumes_within_a_run_are_found(siemens, second):
    case = as_one_run(siemens, list(second))
    scan = case.screened()
    assert said(scan.warnings, "the opposite way")
    assert scan.unusable_volumes == (tuple(second) if len(second) < 8 else ())
    case.scan = replace(case.scan, field=MeasuredField("map", (case.scan.runs[0].image,)))
    signs = np.array([each.sign for each in case.screened().runs[0].encodings])
    assert np.flatnonzero(signs != signs[0]).tolist() == list(second)


def test_a_reversed_unweighted_volume_at_either_end_is_found(siemens):
    first = siemens.scan.runs[0]
    for order, odd in ((range(22), 21), ([21, *range(21)], 0)):
        series = np.concatenate(siemens.runs)[list(order)]
        run = replace(first.with_volumes([n % 21 for n in order]), volumes=tuple(range(22)))
        shells = tuple(int(b > 0) for b in run.bvalues)
        scan = replace(siemens.scan, runs=(run,), shell_of_volume=shells, field=None)
        assert Case(scan, [series]).screened().unusable_volumes == (odd,)


def test_four_encodings_in_turn_under_one_label_are_warned_of(simulated):
    case = Case.of(simulated(distortion="interleaved", fieldmap=False))
    case.label(encodings=case.scan.runs[0].encodings[:1] * len(case.runs[0]))
    case.scan = replace(case.scan, field=None)
    assert said(case.screened().warnings, "--pe-scheme")


def test_one_encoding_under_alternating_labels_gives_no_field(baby):
    case, truth = baby, baby.scan
    encoding = truth.runs[0].encodings[0]
    case.label(encodings=[reversed_of(encoding) if n // 10 % 2 else encoding for n in range(40)])
    case.scan = replace(case.scan, field=EstimatedField())
    assert replace(case.screened(), warnings=()) == truth


def test_correct_does_not_apply_a_field_that_the_images_contradict(simulated, tmp_path):
    stem = simulated() / "sub-01/dwi/sub-01_dwi"
    image = nib.load(f"{stem}.nii.gz")
    given = image.get_fdata(), image.affine, *(np.loadtxt(f"{stem}.{x}") for x in ("bval", "bvec"))
    np.savetxt(tmp_path / "pe.txt", [[0, (-1) ** (n // 10), 0, 0.05] for n in range(40)])
    hz = np.broadcast_to(np.linspace(-40, 40, image.shape[1])[:, None], image.shape[:3])
    method = {"epochs": [{"level": "volume", "lmax": 0}]}
    options = {"pe_scheme": tmp_path / "pe.txt", "method": method, "lmax": 2}
    plain = correct(*given, settings=load_settings(estimate_field=False, **options))
    path = save(tmp_path / "hz.nii", np.float32(hz), image.affine)
    in_file = {"field": path, "field_units": "Hz", "field_volume": 0}
    for found in (
        correct(*given, settings=load_settings(**options, **in_file)),
        correct(*given, field=hz, settings=load_settings(**options)),
    ):
        assert said(found.warnings, "is not applied")
        np.testing.assert_array_equal(found.series, plain.series)
