"""The group's table for statistics, its ratings, and its methods."""

import csv
import json
import re

import pytest
from report_data import write_cohort, write_summary, write_tsv

from shard_nipype.errors import InputError
from shard_nipype.reports.cohort_methods import bibtex_entry
from shard_nipype.reports.group import write_group
from shard_nipype.reports.methods import REFERENCES


def rows_of(folder, expected, **options):
    write_group(folder, folder, expected, **options)
    with (folder / "group_qc.tsv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def test_the_studys_columns_keep_their_names_unless_one_is_ours(tmp_path):
    expected = [write_summary(tmp_path, "01", "a"), ("sub-01_ses-b", "01", "b")]
    subject = {"participant_id": "sub-01", "Sex": "F", "status": "patient", "group": "term"}
    write_tsv(tmp_path / "participants.tsv", [subject | {"=x": "@y"}])
    (tmp_path / "participants.json").write_text('{"Sex": {"Levels": {"F": "female"}}}')
    sessions = [{"session_id": "ses-a", "age": 40}, {"session_id": "ses-b", "age": 44}]
    write_tsv(tmp_path / "sub-01/sub-01_sessions.tsv", sessions)

    first, second = rows_of(tmp_path, expected)
    wanted = {"Sex": "F", "status": "done", "dataset_status": "patient", "group": "term"}
    assert (wanted | {"age": "40", "'=x": "'@y", "verdict": "n/a"}).items() <= first.items()
    assert (second["status"], second["age"]) == ("missing", "44")
    described = json.loads((tmp_path / "group_qc.json").read_text())
    assert list(described) == list(first) and described["Sex"]["Levels"] == {"F": "female"}
    assert rows_of(tmp_path, expected, split_by="group")[0] == first
    split = rows_of(tmp_path, expected, split_by="sex")[0]
    assert (split["group"], split["dataset_group"]) == ("F", "term")


def test_an_unreadable_table_stops_only_a_call_that_needs_it(tmp_path, caplog):
    expected = write_cohort(tmp_path, 1)
    (tmp_path / "participants.tsv").write_text("participant_id,age\nsub-001,3\n")
    assert "age" not in rows_of(tmp_path, expected)[0] and "commas" in caplog.text
    with pytest.raises(InputError, match="commas"):
        rows_of(tmp_path, expected, adjust_for=["age"])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("scan,rating\nsub-001,accept\n", "needs the columns"),
        ("scan\trating\nsub-001\tgreat\n", "'great'"),
        ("scan\trating\nsub-001\taccept\nsub-001\texclude\n", "two different rows"),
    ],
)
def test_unclear_ratings_are_refused_and_left_alone(tmp_path, text, cause):
    (tmp_path / "group_ratings.tsv").write_text(text)
    with pytest.raises(InputError, match=cause):
        rows_of(tmp_path, write_cohort(tmp_path, 1))
    assert (tmp_path / "group_ratings.tsv").read_text() == text


def test_a_rating_of_another_result_and_a_second_download_are_pointed_out(tmp_path, caplog):
    rating = {"scan": "sub-001", "rating": "Accept", "result": "0123abcd"}
    write_tsv(tmp_path / "group_ratings.tsv", [rating])
    write_tsv(tmp_path / "group_ratings (1).tsv", [rating])
    assert rows_of(tmp_path, write_cohort(tmp_path, 1))[0]["rating"] == "accept"
    assert "were rated: sub-001" in caplog.text and "(1).tsv is not read" in caplog.text


def test_the_methods_count_the_scans_that_were_treated_differently(tmp_path):
    expected = [
        write_summary(tmp_path, "a", quality={"verdict": "pass"}),
        write_summary(tmp_path, "b", Shells=[0, 995], steps={"Epochs": 7, "Unringing": True}),
        write_summary(tmp_path, "c", steps={"Field": "map"}, quality={"verdict": "fail"}),
        ("sub-d", "d", None),
    ]
    write_group(tmp_path, tmp_path, expected)
    text, bibtex = ((tmp_path / f"logs/CITATION.{x}").read_text("utf-8") for x in ("md", "bib"))
    assert text.count("Diffusion MRI data") == text.count("Head motion was corrected") == 1
    for phrase in (
        "In 1 of the 3 scans, Gibbs ringing was removed",
        "In 2 of the 3 scans, susceptibility distortion was not corrected. In 1 of the 3 scans, s",
        "Over 2 to 7 epochs",
        "1 passed, 1 failed",
    ):
        assert phrase in text
    assert set(re.findall(r"@(\w+)", text)) == set(re.findall(r"@\w+\{(\w+),", bibtex))
    assert "et al." not in text and "Tournier, J.-D." in bibtex


def test_every_reference_has_an_entry_of_its_own():
    entries = [bibtex_entry(name) for name in REFERENCES]
    assert len({entry.split(",")[0].split("{")[1] for entry in entries}) == len(entries)
    assert all(entry.count("{") == entry.count("}") and "doi" in entry for entry in entries)
