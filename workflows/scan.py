"""The whole workflow of one scan."""

from typing import Any

from shard_nipype.interfaces.denoise import Denoise
from shard_nipype.interfaces.field import EstimateField, ImportField
from shard_nipype.interfaces.figures import Figures
from shard_nipype.interfaces.gibbs import Degibbs
from shard_nipype.interfaces.loading import LoadRun, MaskBrain, MergeRuns
from shard_nipype.interfaces.results import Assess, ScanOutputs, WriteDerivatives
from shard_nipype.provenance import file_stamp
from shard_nipype.scan import MeasuredField, Run, Scan
from shard_nipype.settings import Settings
from shard_nipype.workflows.epoch import init_epoch_wf, init_final_wf
from shard_nipype.workflows.wiring import Chain

# isort: split
from nipype.interfaces.utility import Merge
from nipype.pipeline.engine import Node, Workflow


def init_scan_wf(
    scan: Scan, settings: Settings, *, threads: int = 1, name: str = "scan_wf"
) -> Workflow:
    """load → denoise → degibbs → merge → mask → field → epochs → final → metrics → derivatives.

    It has no inputs, and writes only into its work folder. Its `outputnode` gives two folders:
    `derivatives`, with the scan's files, and `figures`, with the pictures for its page. Each
    step uses `threads` threads, so the Linear plugin suits it.
    """
    chain, method = Chain(name, threads), settings.method
    runs = [
        _add_run(chain, run, settings, f"_{n + 1}" * (len(scan.runs) > 1))
        for n, run in enumerate(scan.runs)
    ]
    chain.latest.clear()
    for field in runs[0]:
        gather = Node(Merge(len(runs)), name=f"list_{field}")
        for index, outputs in enumerate(runs):
            chain.workflow.connect(*outputs[field], gather, f"in{index + 1}")
        chain.latest[field] = (gather, "out")

    stamp = file_stamp(scan.files)
    chain.add("merge", MergeRuns(scan=scan))
    chain.add("mask", MaskBrain(scan=scan, stamp=stamp))
    if scan.field:
        chain.add(
            "field", (ImportField if isinstance(scan.field, MeasuredField) else EstimateField)()
        )
    for index in range(len(method.epochs)):
        chain.nest(init_epoch_wf(scan, method, index, threads=threads))
    chain.nest(init_final_wf(method, threads=threads))
    chain.add("metrics", Assess())
    chain.add("derivatives", WriteDerivatives(settings=settings))
    chain.add("figures", Figures())
    chain.add("outputnode", ScanOutputs())
    return chain.workflow


def _add_run(chain: Chain, run: Run, settings: Settings, suffix: str) -> dict[str, Any]:
    """Add a run's steps. Returns where each list of files gets this run's entry from."""
    chain.latest.clear()
    stamp = file_stamp(path for path in (run.image, run.phase) if path)
    node = chain.add(f"load{suffix}", LoadRun(run=run, stamp=stamp))
    outputs = {"raw_files": (node, "out_file"), "valid_files": (node, "valid_file")}
    if settings.denoise_method != "none":
        chain.latest["in_file"] = (node, "out_file")
        patch = {"patch_size": settings.denoise_patch} if settings.denoise_patch else {}
        node = chain.add(f"denoise{suffix}", Denoise(**patch))
        outputs |= {"denoised_files": (node, "out_file"), "noise_files": (node, "noise_file")}
    if settings.unringing_method != "none":
        chain.latest["in_file"] = (node, "out_file")
        node = chain.add(f"degibbs{suffix}", Degibbs())
    return outputs | {"in_files": (node, "out_file")}
