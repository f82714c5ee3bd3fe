"""A subject's page: one self-contained HTML file, built from the output folder alone."""

import json
import logging
from pathlib import Path
from typing import Any

import numpy as np

from shard_nipype.finding import Finding
from shard_nipype.io.text import read_json
from shard_nipype.outputs.publish import atomic_write
from shard_nipype.outputs.status import Status, read_statuses
from shard_nipype.outputs.stored_tables import DAMAGE, read_shots
from shard_nipype.reports import scan_charts
from shard_nipype.reports.basis_charts import basis_charts
from shard_nipype.reports.colours import colour_stops
from shard_nipype.reports.methods import methods_paragraph
from shard_nipype.reports.pages import data_uri, local_link, page_name, render
from shard_nipype.reports.stored import StoredScan, findings_in
from shard_nipype.steps import step_rows

logger = logging.getLogger("shard_nipype")


def write_subject_page(out_dir: Path, subject: str) -> Path:
    """Write `sub-X.html` for all the scans of a subject (without "sub-"), and return its path."""
    scans = [_describe(out_dir, status) for status in read_statuses(out_dir, {subject})]
    path = out_dir / page_name(subject)
    atomic_write(path, render("subject.html", subject=subject, scans=scans))
    return path


def _describe(out_dir: Path, status: Status) -> dict[str, Any]:
    stored = StoredScan(out_dir, status.name, status.subject, status.session)
    scan: dict[str, Any] = {
        "status": status,
        "link": local_link("", status.name),
        "log": local_link(status.log),
        "has_series": stored.path("_desc-preproc_dwi.nii.gz").exists(),
        "result": None,
        "damage": "",
    }
    if status.state == "done":
        try:
            scan["result"] = _result(stored, status)
        except DAMAGE as error:
            scan["damage"] = f"{type(error).__name__}: {error}"
            logger.warning("The results of %s cannot be reported: %s", status.name, scan["damage"])
    return scan


def _result(stored: StoredScan, status: Status) -> dict[str, Any]:
    sidecar = stored.sidecar()
    shots = read_shots(stored.path("_desc-shots_timeseries.tsv"))
    convergence = read_json(stored.path("_desc-shard_convergence.json"))
    figures, figures_lost = _figures(stored)
    basis = stored.path("_desc-shard_basis.json")  # the first release wrote none
    shells, ranges = sidecar["Shells"], sidecar.get("BValueRanges")
    marked = [figure["Volume"] for figure in figures if figure["Volume"] is not None]
    methods, references = methods_paragraph(sidecar)
    return {
        "quality": stored.quality(),
        "columns": stored.quality_columns(),
        "protocol": _protocol(sidecar),
        "shells": _shell_rows(sidecar, stored.quality()),
        "has_shells": ranges is None,
        "warnings": list(dict.fromkeys([*findings_in(sidecar), *map(Finding.of, status.warnings)])),
        "field_check": sidecar.get("FieldCheck"),
        "assumptions": sidecar["Assumptions"],
        "steps": step_rows(sidecar["Steps"]),
        "denoised_slices": sidecar["Steps"].get("Denoiser", "mppca") == "mppca",
        "floor_removed": sidecar["Steps"]["Denoising"] == "complex"
        or sidecar["Steps"].get("NoiseFloor"),
        "motion": scan_charts.motion_charts(shots, shells, marked, ranges),
        "shell_colours": scan_charts.shell_colours(shells, ranges),
        "weight_colours": colour_stops(scan_charts.WEIGHT_COLOURS),
        "figures": figures,
        "figures_lost": figures_lost,
        "mixtures": scan_charts.mixture_charts(shots, shells, convergence["Mixtures"], ranges),
        "convergence": scan_charts.convergence_charts(convergence["Epochs"]),
        "basis": basis_charts(read_json(basis)["Bands"]) if basis.exists() else [],
        "methods": methods,
        "references": references,
        "sources": sidecar["Sources"],
        "versions": sidecar["PipelineVersions"],
        "settings": json.dumps(sidecar["Settings"], indent=2, ensure_ascii=False),
    }


def _protocol(sidecar: dict[str, Any]) -> list[str]:
    volumes, runs = sum(sidecar["VolumesPerShell"]), len(sidecar["RunGains"])
    multiband = sidecar["SlicesPerShot"]
    return [
        f"{volumes} volume{'s' * (volumes > 1)} in {runs} run{'s' * (runs > 1)}",
        " × ".join(f"{size:.3g}" for size in sidecar["VoxelSize"]) + " mm voxels",
        f"multiband factor {multiband}" if multiband > 1 else "single band",
    ]


def _shell_rows(sidecar: dict[str, Any], quality: dict[str, str]) -> list[dict[str, Any]]:
    """For each shell its label, volumes and order, and its "snr" and "cnr" where known."""
    shells = sidecar["Shells"]
    labels = scan_charts.shell_colours(shells, sidecar.get("BValueRanges"))
    known = zip(labels, sidecar["VolumesPerShell"], sidecar["Orders"], strict=True)
    rows = [{"label": label, "volumes": n, "order": order} for (label, _), n, order in known]
    for name, value in quality.items():
        if name.startswith(("snr_b", "cnr_b")):  # named by a rounded b-value
            rows[np.abs(np.subtract(shells, float(name[5:]))).argmin()][name[:3]] = value
    return rows


def _figures(stored: StoredScan) -> tuple[list[dict[str, Any]], bool]:
    """The stored figures with their pictures embedded, and whether they are lost."""
    try:
        figures = stored.figure_index()["Figures"]
        for pane in (pane for figure in figures for pane in figure["Panes"]):
            path = stored.figure_folder / Path(pane["File"]).name
            pane["uri"] = data_uri(path.read_bytes(), "jpeg")
    except DAMAGE:
        return [], True
    return figures, False
