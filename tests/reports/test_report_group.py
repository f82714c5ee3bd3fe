import csv
import json

import numpy as np
import pytest
from report_data import write_cohort, write_summary, write_tsv
from scipy import stats

from shard_nipype.errors import InputError
from shard_nipype.outputs.status import Status, write_status
from shard_nipype.reports.cohort import METRICS, percentiles, read_members, summary_motion
from shard_nipype.reports.group import write_group
from shard_nipype.reports.group_charts import spearman
from shard_nipype.reports.grouping import as_groups
from shard_nipype.reports.study import read_study
from shard_nipype.settings import Settings


def table_of(out_dir, expected, **options):
    write_group(out_dir, out_dir, expected, **options)
    with (out_dir / "group_qc.tsv").open(encoding="utf-8", newline="") as file:
        return {row["scan"]: row for row in csv.DictReader(file, delimiter="\t")}


def test_summary_motion_is_the_papers_and_leaves_out_scans_without_a_result(tmp_path):
    metrics = {"a": (1, 1e-4, 0.1), "b": (2, 4e-4, 0.05), "c": (10, 2e-4, 0.7), "d": (9, 9, 0.9)}
    expected = [
        write_summary(tmp_path, subject, quality=dict(zip(METRICS, values, strict=True)))
        for subject, values in metrics.items()
    ]
    write_status(tmp_path, Status("sub-d", "d", None, "failed", "Two\nlines\twith a tab."))
    write_status(tmp_path, Status("sub-e", "e", None, "running"))
    expected += [(f"sub-{subject}", subject, None) for subject in "ef"]
    expected.append(write_summary(tmp_path, "g"))
    (tmp_path / "sub-g/dwi/sub-g_desc-image_qc.tsv").unlink()
    write_summary(tmp_path, "unselected")

    rows = list(table_of(tmp_path, expected).values())

    assert [row["status"] for row in rows] == ["done"] * 3 + ["failed"] + ["missing"] * 3
    summaries = [float(row["summary_motion"]) for row in rows[:3]]
    assert summaries == pytest.approx(np.sqrt([1.5 / 3, 5.25 / 3, 75 / 3]), rel=1e-5)
    ranks = [float(row["summary_motion_percentile"]) for row in rows[:3]]
    assert ranks == pytest.approx([100 / 6, 50, 500 / 6], rel=1e-5)
    assert {row[name] for row in rows[3:] for name in ("summary_motion", "mean_fd")} == {"n/a"}
    assert rows[3]["cause"] == "Two lines with a tab."
    described = json.loads((tmp_path / "group_qc.json").read_text())
    assert list(described) == list(rows[0])
    assert described["mean_fd"] == {"Description": "About mean_fd."}
    assert described["summary_motion"]["Divisors"]["translation_metric"]["Value"] == 2


def test_a_scan_with_misaligned_volumes_ranks_last_however_still_it_seems(tmp_path):
    expected = [
        write_summary(
            tmp_path, name, quality=dict.fromkeys(METRICS, size) | {"misaligned_volumes": count}
        )
        for name, size, count in (("a", 0.01, 9), ("b", 0.5, 0), ("c", 0.2, 0))
    ]
    rows = table_of(tmp_path, expected).values()
    assert np.argsort([float(row["summary_motion_percentile"]) for row in rows]).tolist() == [
        2,
        1,
        0,
    ]
    assert "the correction failed" in (tmp_path / "group.html").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("nothing", [0, 1e-15])
def test_a_median_of_zero_gives_way_to_the_mean(nothing):
    metrics = np.array([[1, 0, nothing], [1, 0, nothing], [1, 0, 0.3], [np.nan, 5, 5]])
    summary, divisors = summary_motion(metrics)
    np.testing.assert_allclose(summary, np.sqrt([0.5, 0.5, 5, np.nan]))
    assert [divisor.kind for divisor in divisors.values()] == ["median", "none", "mean"]


@pytest.mark.filterwarnings("error")
def test_cohorts_that_are_empty_all_failed_or_perfectly_still(tmp_path):
    assert table_of(tmp_path, []) == {}
    assert table_of(tmp_path, [("sub-a", "a", None)])["sub-a"]["status"] == "missing"
    still = write_summary(tmp_path, "a", quality=dict.fromkeys(METRICS, 0))
    row = table_of(tmp_path, [still])["sub-a"]
    assert (row["summary_motion"], row["summary_motion_percentile"]) == ("0", "50")
    assert "zero throughout" in (tmp_path / "group.html").read_text(encoding="utf-8")


def test_ranks_match_scipy_with_ties():
    x, y = np.random.default_rng(0).integers(0, 9, (2, 50)).astype(float)
    np.testing.assert_allclose(percentiles(x), stats.percentileofscore(x, x, kind="mean"))
    assert spearman(x, x + y) == pytest.approx(stats.spearmanr(x, x + y).statistic)


def test_protocols_differ_by_more_than_jitter(tmp_path):
    expected = [
        write_summary(tmp_path, "a", Shells=[0, 2000], quality={"snr_b2000": 5}),
        write_summary(tmp_path, "b", Shells=[0, 995], steps={"EddyCurrents": True}),
        write_summary(tmp_path, "c", Shells=[0, 1002], VoxelSize=[2.001, 2, 2]),
        write_summary(tmp_path, "d", VolumesPerShell=[2, 11], quality={"snr_b1000": 9}),
    ]
    rows = table_of(tmp_path, expected).values()
    differences = [row["protocol_differences"] for row in rows]
    assert differences == ["b-values: 0, 2000", "n/a", "n/a", "volumes per shell: 2, 11"]
    assert [row["snr_b1000"] for row in rows] == ["n/a", "n/a", "n/a", "9"]


def test_other_settings_are_a_difference_and_more_epochs_for_more_motion_are_not(tmp_path):
    changed = Settings(method={"eddy_currents": "off"}).model_dump(mode="json")
    expected = [
        write_summary(tmp_path, "a"),
        write_summary(tmp_path, "b", steps={"Epochs": 9}),
        write_summary(tmp_path, "c", Series="measured"),
        write_summary(tmp_path, "d", Settings=changed),
    ]
    assert [row["protocol_differences"] for row in table_of(tmp_path, expected).values()] == [
        "n/a",
        "n/a",
        "output series: measured",
        "changes to the preset: eddy_currents = off",
    ]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_a_sessions_value_wins_over_its_subjects(tmp_path, encoding):
    participants = "participant_id\tsite\r\nsub-01\tZürich\r\n02\tOslo\r\n\r\nsub-03\r\n"
    (tmp_path / "participants.tsv").write_bytes(participants.encode(encoding))
    (tmp_path / "sub-01").mkdir()
    sessions = [{"session_id": "ses-a", "site": "Bern"}, {"session_id": "ses-b", "site": "n/a"}]
    write_tsv(tmp_path / "sub-01/sub-01_sessions.tsv", sessions)
    scans = [("01", "a"), ("01", "b"), ("02", "a"), ("03", None), ("04", None)]
    assert read_study(tmp_path, scans).values("site") == ["Bern", "Zürich", "Oslo", "n/a", "n/a"]


def test_an_unknown_column_is_refused_with_the_nearest_name(tmp_path):
    write_tsv(tmp_path / "participants.tsv", [{"participant_id": "sub-001", "cohort": "term"}])
    with pytest.raises(InputError, match="Did you mean 'cohort'"):
        write_group(tmp_path, tmp_path, write_cohort(tmp_path, 1), split_by="chort")
    assert not list(tmp_path.glob("group*"))


def test_columns_of_many_values_make_few_groups():
    assert as_groups("age", ["10", "9", "n/a"])[1] == ["9", "10"]
    groups, order = as_groups("age", [*map(str, range(30, 39)), "n/a"])
    assert groups == ["age ≤ 34"] * 5 + ["age > 34"] * 4 + ["n/a"] and len(order) == 2
    assert as_groups("age", [*map(str, range(30, 38)), "89+"])[0][-1] == "age > 34"
    groups, order = as_groups("site", [*"abcdefghij", "j"])
    assert len(order) == 7 and groups[-1] == "j" and groups.count("all others") == 4


def test_text_does_not_become_a_formula(tmp_path):
    expected = write_cohort(tmp_path, 2)
    values = {"sub-001": "=1+1", "sub-002": "-1"}
    rows = [{"participant_id": subject, "kind": value} for subject, value in values.items()]
    write_tsv(tmp_path / "participants.tsv", rows)
    table = table_of(tmp_path, expected, split_by="kind")
    assert [row["group"] for row in table.values()] == ["'=1+1", "-1"]


def test_other_sessions_of_a_selected_subject_are_left_out(tmp_path):
    for session in "ab":
        write_status(tmp_path, Status(f"sub-1_ses-{session}", "1", session, "failed"))
    members = read_members(tmp_path, [("sub-1_ses-a", "1", "a")])
    assert [member.stored.name for member in members] == ["sub-1_ses-a"]
