"""What a step did and found, as JSON."""

import json
from pathlib import Path

from shard_nipype.finding import Finding, record
from shard_nipype.io.text import read_json
from shard_nipype.preprocessing.steps import Report


def write_report(path: Path, report: Report) -> str:
    lists = {"Warnings": report.warnings, "Assumptions": report.assumptions}
    content = report.done | lists | {"Figures": report.figures, "Name": report.name}
    findings = {"Findings": list(map(record, report.warnings))}
    path.write_text(json.dumps(content | findings, indent=2) + "\n")
    return str(path)


def read_report(path: Path | str) -> Report:
    done = read_json(Path(path))
    sentences = done.pop("Warnings")
    return Report(
        name=done.pop("Name"),
        warnings=list(map(Finding.of, done.pop("Findings", sentences))),
        assumptions=done.pop("Assumptions"),
        figures=done.pop("Figures"),
        done=done,
    )
