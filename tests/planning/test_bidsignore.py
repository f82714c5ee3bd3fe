"""Images that a dataset's .bidsignore lists."""

import pytest
from bids_files import add_run, beside, only_scan, plan, problems, said
from test_plan_anatomy import add_anat

from shard_nipype.errors import InputError


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_listed_images_are_left_out_with_a_note(tmp_path, encoding):
    for name in ("sub-01_run-1", "sub-01_run-2", "sub-02"):
        add_run(tmp_path, name)
    add_anat(tmp_path, "sub-01_run-1_T1w")
    t1w = add_anat(tmp_path, "sub-01_run-2_T1w")
    lines = "*_run-1_* \r\n# moved\r\n\r\nsub-02/\r\n*.bval\r\n"
    (tmp_path / ".bidsignore").write_text(lines, encoding)
    result = plan(tmp_path, output_spaces="anat")
    (scan,) = result.scans
    assert [run.image.name for run in scan.runs] == ["sub-01_run-2_dwi.nii.gz"]
    assert scan.anatomy.image == t1w
    assert sum(".bidsignore" in note for note in result.notes) == 3
    assert said(result.notes, "sub-02_dwi.nii.gz", ".bidsignore")


def test_the_table_of_a_listed_image_is_not_inherited(tmp_path):
    add_run(tmp_path)
    beside(add_run(tmp_path, "sub-01_acq-b"), ".bvec").unlink()
    (tmp_path / ".bidsignore").write_text("sub-01_dwi.nii.gz")
    assert "has no sub-01_acq-b_dwi.bvec" in problems(tmp_path)


def test_an_empty_file_lists_nothing_and_a_full_one_is_named(tmp_path):
    add_run(tmp_path)
    (tmp_path / ".bidsignore").touch()
    assert only_scan(tmp_path)
    (tmp_path / ".bidsignore").write_text("dwi/")
    with pytest.raises(InputError, match="bidsignore lists it"):
        plan(tmp_path)
