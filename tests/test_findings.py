"""A warning keeps its code wherever it is stored, and the worst one gives the verdict."""

import copy
import pickle
from dataclasses import replace

import pytest
from report_data import make_run

from shard_nipype.cluster.job import Job
from shard_nipype.cluster.job_files import job_to_json, read_job
from shard_nipype.finding import Finding, record, verdict
from shard_nipype.io.records import read_record, write_record
from shard_nipype.io.report_files import read_report, write_report
from shard_nipype.io.scan_files import read_scan, write_scan
from shard_nipype.preprocessing.steps import Report
from shard_nipype.quality.assessment import Assessment
from shard_nipype.scan import Scan, Shell
from shard_nipype.settings import Settings

WARNINGS = (Finding("bvec-axes", "fail", "One."), Finding("trace-volumes", "note", "Twö."), "3.")


def test_codes_survive_every_file_between_the_steps(tmp_path):
    scan = Scan("sub-01", "01", None, (make_run((0,)),), (Shell(0.0, 0, 1),), (0,))
    scan, path = replace(scan, warnings=WARNINGS), tmp_path / "record.json"
    (tmp_path / "job.json").write_text(job_to_json(Job(scan, Settings(), tmp_path, tmp_path)))
    for stored in (
        read_job(tmp_path / "job.json").scan,
        read_scan(write_scan(path, scan)),
        read_report(write_report(path, Report("dwi.nii", warnings=list(WARNINGS)))),
        read_record(write_record(path, Assessment({}, WARNINGS)), Assessment),
        pickle.loads(pickle.dumps(scan)),
        copy.deepcopy(scan),
    ):
        assert tuple(stored.warnings) == ("One.", "Twö.", "3.")
        assert list(map(record, stored.warnings)) == list(map(record, WARNINGS))


@pytest.mark.parametrize(
    ("warnings", "wanted"),
    [
        ((), ("pass", [])),
        (WARNINGS[1:2], ("pass", [])),
        (WARNINGS[1:], ("check", ["unclassified"])),
        (WARNINGS[::-1] * 2, ("fail", ["bvec-axes", "unclassified"])),
    ],
)
def test_the_worst_severity_is_the_verdict(warnings, wanted):
    assert verdict(warnings) == wanted
