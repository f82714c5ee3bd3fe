"""What a step did and found, as JSON."""

import json
from pathlib import Path

from shard_nipype.io.text import read_json
from shard_nipype.preprocessing.steps import Report


def write_report(path: Path, report: Report) -> str:
    lists = {"Warnings": report.warnings, "Assumptions": report.assumptions}
    content = report.done | lists | {"Figures": report.figures, "Name": report.name}
    path.write_text(json.dumps(content, indent=2) + "\n")
    return str(path)


def read_report(path: Path | str) -> Report:
    done = read_json(Path(path))
    return Report(
        name=done.pop("Name"),
        warnings=done.pop("Warnings"),
        assumptions=done.pop("Assumptions"),
        figures=done.pop("Figures"),
        done=done,
    )
