"""What a release wrote must open in every later one. `stored/` has a folder per release.

Each is named after its format version, and is never regenerated.
"""

import csv
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from shard_nipype.cli import bids, tools
from shard_nipype.io.config import load_settings
from shard_nipype.io.text import read_json
from shard_nipype.outputs.publish import is_published
from shard_nipype.outputs.sidecars import FORMAT_VERSION
from shard_nipype.provenance import Fingerprint

SAMPLES = sorted(Path(__file__).with_name("stored").glob("v*"))


def test_each_format_has_a_sample():
    versions = {int(path.name[1:].partition("-")[0]) for path in SAMPLES}
    assert versions == set(range(1, FORMAT_VERSION + 1))


@pytest.fixture(params=SAMPLES, ids=lambda path: path.name)
def stored(request, tmp_path):
    folder = shutil.copytree(request.param, tmp_path / "v")
    (folder / "bids").mkdir()
    return folder


def test_its_records_pages_and_group_table(stored):
    call, out = [str(stored / "bids"), str(stored / "out")], stored / "out"
    manifest = read_json(out / "logs/manifests/sub-01_manifest.json")
    fingerprint = Fingerprint(manifest["fingerprint"], tuple(manifest.get("numbers", ())))
    assert is_published(out, "sub-01", fingerprint)
    assert bids.main([*call, "participant", "--status"]) == 0
    assert bids.main([*call, "participant", "--reports-only"]) == 0
    page = (out / "sub-01.html").read_text(encoding="utf-8")
    assert page.count("data:image/jpeg") == len(list(out.glob("sub-01/figures/*.jpg"))) > 0
    assert bids.main([*call, "group"]) == 0
    (ours,), (theirs,) = (
        csv.DictReader((out / name).read_text(encoding="utf-8").splitlines(), delimiter="\t")
        for name in ("group_qc.tsv", "sub-01/dwi/sub-01_desc-image_qc.tsv")
    )
    assert ours["status"] == "done" and theirs.items() <= ours.items()
    later = ("verdict", "expected_error_percent", "mean_fa", "mean_md")
    assert {ours[name] for name in later if name not in theirs} <= {"n/a"}
    assert "[@christiaens2021]" in (out / "logs/CITATION.md").read_text("utf-8")


def test_its_coefficients_give_its_series(stored):
    stem, again = stored / "out/sub-01/dwi/sub-01", stored / "again.nii.gz"
    table = ["--grad", f"{stem}_desc-preproc_dwi.b"]
    assert tools.main(["resample", f"{stem}_desc-shard_mssh.nii.gz", str(again), *table]) == 0
    series = nib.load(f"{stem}_desc-preproc_dwi.nii.gz").get_fdata()
    np.testing.assert_allclose(nib.load(again).get_fdata(), series, atol=1e-5 * series.max())


def test_its_configuration_means_what_it_did(stored):
    def within(old, new):
        if isinstance(old, dict):
            return all(within(value, new[name]) for name, value in old.items())
        if isinstance(old, list):
            return len(old) == len(new) and all(map(within, old, new))
        return old == new

    recorded = read_json(stored / "out/sub-01/dwi/sub-01_desc-preproc_dwi.json")["Settings"]
    assert within(recorded, load_settings(stored / "settings.toml").model_dump(mode="json"))
