"""`participants.tsv` as people save it."""

import pytest

from shard_nipype.errors import InputError
from shard_nipype.reports.study import read_study


def site_in(folder, text):
    (folder / "participants.tsv").write_text(text)
    return read_study(folder, [("01", None)]).values("site")


def test_the_case_of_a_heading_does_not_matter(tmp_path):
    assert site_in(tmp_path, "Participant_ID\tSite\nsub-01\tOslo\n") == ["Oslo"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("subject\tsite\nsub-01\tOslo\n", "no participant_id column"),
        ("Our cohort\nparticipant_id\tsite\nsub-01\tOslo\n", "a title"),
        ("participant_id,site\nsub-01,Oslo\n", "commas"),
    ],
)
def test_a_table_that_names_no_participant_is_refused_with_the_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        site_in(tmp_path, text)


def study_of(folder, rows, subjects=("01", "02", "03")):
    (folder / "participants.tsv").write_text("participant_id\tx\n" + rows.replace(" ", "\t"))
    study = read_study(folder, [(subject, None) for subject in subjects])
    return study.values("x"), study.warnings


@pytest.mark.parametrize(
    "rows",
    [
        "1 1.5\n2 2\n3 3.25\n",
        "sub-01 1.5\nsub-02 2\nsub-01 1.5\nsub-03 3.25\n",
        "sub-01 1,5\nsub-02 2\nsub-03 3,25\n",
    ],
)
def test_what_a_spreadsheet_did_is_undone(tmp_path, rows):
    assert study_of(tmp_path, rows) == (["1.5", "2", "3.25"], [])


@pytest.mark.parametrize(
    ("rows", "values"),
    [
        ("01 1\n02 2\n03 3\n02 4\n", ["1", "n/a", "3"]),
        ("01 1\n02 #DIV/0!\n03 3\n", ["1", "n/a", "3"]),
        ("01 F\n02 f\n03 F\n", ["F", "f", "F"]),
        ("01 980\n02 3,450\n03 990\n", ["980", "3,450", "990"]),
        ("01 1\n02 extra 2\n03 3\n", ["1", "n/a", "3"]),
        ("01 1\nsub-2 2\n03 3\n", ["1", "n/a", "3"]),
    ],
)
def test_what_is_unclear_gets_a_warning_that_names_the_row(tmp_path, rows, values):
    found, (warning,) = study_of(tmp_path, rows)
    assert found == values and "sub-02" in warning and "sub-01" not in warning


def test_a_bare_number_is_not_guessed_between_two_subjects(tmp_path):
    assert study_of(tmp_path, "1 a\n", ("01", "001"))[0] == ["n/a", "n/a"]
    assert study_of(tmp_path, "1 a\n", ("01", "1"))[0] == ["n/a", "a"]
