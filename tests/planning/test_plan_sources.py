"""Which files a scan and its field come from, where a dataset offers several."""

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

from shard_nipype.errors import InputError
from shard_nipype.planning.encodings import world_direction
from shard_nipype.scan import Encoding

REVERSED = {"PhaseEncodingDirection": "j"}
RELEASE = ("phase", "denoised", "denoisedphase", "chi2", "denoisederror")


def add_reference(root, name, **keys):
    return save(root / f"sub-01/dwi/sub-01_{name}_sbref.nii.gz", np.ones(SHAPE), **SIDECAR | keys)


def sources(scan):
    return [run.image for run in scan.field.extra_runs]


@pytest.mark.parametrize("linked", [True, False])
def test_a_pair_of_single_band_references_gives_the_field(tmp_path, linked):
    link = {"B0FieldIdentifier": "pair"} if linked else {}
    add_run(tmp_path, "sub-01_dir-AP", B0FieldSource="pair" if linked else None)
    pair = [add_reference(tmp_path, "dir-AP", **link)]
    pair += [add_reference(tmp_path, "dir-PA", **link | REVERSED)]
    add_reference(tmp_path, "dir-PA_part-phase", **link | REVERSED)
    scan = only_scan(tmp_path)
    assert sources(scan) == pair and not scan.warnings
    assert only_scan(tmp_path, estimate_field=False).field is None


def test_references_that_give_no_field_do_no_harm(tmp_path):
    add_run(tmp_path, "sub-01_dir-AP")
    add_reference(tmp_path, "dir-AP")
    add_reference(tmp_path, "dir-PA", **REVERSED).write_bytes(b"")
    add_reference(tmp_path, "acq-other_dir-PA", IntendedFor="dwi/x_dwi.nii", **REVERSED)
    beside(add_reference(tmp_path, "dir-LR"), ".json").write_text("{")
    scan = only_scan(tmp_path)
    assert scan.field is None and not scan.warnings


@pytest.mark.parametrize(("echo_time", "warned"), [(0.0808, False), (0.12, True)])
def test_a_reversed_run_with_another_echo_time_gives_the_field(tmp_path, echo_time, warned):
    one = add_run(tmp_path, "sub-01_dir-AP")
    other = add_run(tmp_path, "sub-01_dir-PA", EchoTime=echo_time, **REVERSED)
    scans = plan(tmp_path).scans
    assert [sources(scan) for scan in scans] == [[other], [one]]
    assert said(scans[0].warnings, other.name, "40 ms") == warned == bool(scans[0].warnings)


def test_the_reversed_run_nearest_in_echo_time_is_taken(tmp_path):
    add_run(tmp_path, "sub-01_dir-AP")
    add_run(tmp_path, "sub-01_dir-PA_run-1", EchoTime=0.12, **REVERSED)
    near = add_run(tmp_path, "sub-01_dir-PA_run-2", EchoTime=0.082, **REVERSED)
    assert sources(plan(tmp_path).scans[0]) == [near]


@pytest.mark.parametrize("first", [None, "j", "j-"])
def test_an_axis_without_a_sign_is_one_direction_in_any_storage_order(tmp_path, first):
    backwards = AFFINE @ [[0, 1, 0, 0], [-1, 0, 0, 6], [0, 0, 1, 0], [0, 0, 0, 1]]
    add_run(tmp_path, "sub-01_run-1", PhaseEncodingDirection=first, PhaseEncodingAxis="j")
    unsigned = {"PhaseEncodingDirection": None, "PhaseEncodingAxis": "i"}
    add_run(tmp_path, "sub-01_run-2", shape=(7, 6, 12), affine=backwards, **unsigned)
    runs = only_scan(tmp_path).runs
    assert np.allclose(*(world_direction(run, run.encodings[0]) for run in runs))
    assert runs[1].encodings[0].sign == 0


def test_only_the_indexed_rows_of_acqparams_must_make_sense(tmp_path):
    image = add_run(tmp_path)
    tables = {"acqparams": tmp_path / "acqparams.txt", "index": tmp_path / "index.txt"}
    tables["acqparams"].write_text("0 1 0 0.062\n0 1 0 0.000\n")
    tables["index"].write_text("1 " * len(BVALUES))
    assert set(scan_of(image, **tables).runs[0].encodings) == {Encoding(1, 1, 0.062)}
    tables["index"].write_text("2 " * len(BVALUES))
    with pytest.raises(InputError, match="row 2"):
        scan_of(image, **tables)


def test_spline_coefficients_of_sdcflows_are_never_a_field(tmp_path):
    root, derived = tmp_path / "bids", tmp_path / "sdcflows"
    add_run(root, B0FieldSource="auto")

    def add(folder, desc):
        path = folder / f"sub-01/fmap/sub-01_fmapid-auto_desc-{desc}_fieldmap.nii.gz"
        return save(path, np.ones(SHAPE), Units="Hz", B0FieldIdentifier="auto")

    coefficients = [add(folder, f"coeff{n}") for folder in (root, derived) for n in (0, 1)]
    assert only_scan(root, {"derivatives": [derived]}).field is None
    field = add(derived, "preproc")
    assert only_scan(root, {"derivatives": [derived]}).field.images == (field,)
    assert "spline coefficients" in problems(root, field=coefficients[2], field_units="Hz")


@pytest.mark.parametrize("value", [-0.5, 2.0, np.inf])
def test_voxel_weights_out_of_range_are_refused_while_planning(tmp_path, value):
    add_run(tmp_path)
    weights = np.ones((*SHAPE, len(BVALUES)))
    weights[1, 2, 3, -1] = value
    path = save(tmp_path / "weights.nii.gz", weights)
    assert "from 0 to 1" in problems(tmp_path, voxel_weights=path)
    weights[1, 2, 3, -1] = np.nan
    assert only_scan(tmp_path, voxel_weights=save(path, weights)).supplied.voxel_weights == path


def test_the_volume_of_the_mask_is_checked(tmp_path):
    add_run(tmp_path)
    mask = save(tmp_path / "mask.nii.gz", np.ones(SHAPE))
    assert only_scan(tmp_path, mask=mask, mask_volume=13).mask_volume == 13
    assert "none is number 14" in problems(tmp_path, mask=mask, mask_volume=14)
    assert "has none" in problems(tmp_path, mask_volume=0)
    add_run(tmp_path, "sub-01_acq-late", EchoTime=0.1)
    with pytest.raises(InputError, match="is the mask of both"):
        plan(tmp_path, mask=mask, mask_volume=0)


def add_release(root):
    """One session as the dHCP names it. Only the acquired run and release 2 have tables."""
    keys = dict.fromkeys(SIDECAR) | {"EchoTime": 0.09}
    acquired = add_run(root, "sub-01_ses-1_run-9", **keys)
    add_run(root, "sub-01_ses-1_rec-release2", **keys)
    images = {None: acquired}
    for label in RELEASE:
        path = acquired.with_name(f"sub-01_ses-1_run-9_rec-{label}_dwi.nii.gz")
        images[label] = save(path, np.ones((*SHAPE, len(BVALUES))))
    for name in ("run-8_sbref", "run-8_rec-phase_sbref"):
        save(acquired.with_name(f"sub-01_ses-1_{name}.nii.gz"), np.ones(SHAPE))
    return images


@pytest.mark.parametrize("preset", ["dhcp", "default"])
@pytest.mark.parametrize("validate", [True, False])
def test_a_session_of_the_dhcp_release_is_one_scan_with_its_phase(tmp_path, preset, validate):
    images = add_release(tmp_path)
    (run,) = only_scan(tmp_path, {"validate": validate}, preset=preset).runs
    assert (run.image, run.phase) == (images[None], images["phase"])


def test_the_denoised_copy_of_the_dhcp_release_can_be_chosen(tmp_path):
    images = add_release(tmp_path)
    (tmp_path / "filter.json").write_text('{"dwi": {"reconstruction": "denoised"}}')
    options = {"filter_file": tmp_path / "filter.json"}
    scan = only_scan(tmp_path, options, preset="dhcp")
    assert [(run.image, run.echo_time) for run in scan.runs] == [(images["denoised"], 0.09)]
    assert not said(scan.warnings, "again")
    assert said(only_scan(tmp_path, options, denoise_method="mppca").warnings, "denoised again")
