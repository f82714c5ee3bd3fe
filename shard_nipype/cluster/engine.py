"""Runs one scan's Nipype workflow in this process."""

import importlib
import re
import shutil
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any

from shard_nipype.cluster.environment import importing, load_nipype, return_freed_memory
from shard_nipype.cluster.job import Job
from shard_nipype.cluster.logs import progress
from shard_nipype.errors import InputError, as_command

_PRELOADED = (
    "networkx",
    "shard_nipype.cluster.thrifty",
    "shard_nipype.workflows.scan",
    "shard_nipype.reports.figures",
    "shard_nipype.reports.overlay",
    "shard_nipype.reports.subject",
)
# The steps after these need less memory of their own, but map more files.
_BEFORE_MAPPING = ("load", "final_reconstruct", "final_restore", "derivatives")


class StepError(RuntimeError):
    """A step failed; the message says which and why, and the crash file has the traceback."""


def preload() -> None:
    """Import what every scan needs, so that workers forked afterwards start with it."""
    with importing():
        load_nipype()
        for module in _PRELOADED:
            importlib.import_module(module)
        importlib.import_module("shard_nipype.reports.pages").compile_scan_page()


def run_workflow(job: Job) -> dict[Path, Path]:
    """Returns, for folders of the output, the work folders whose files belong there."""
    workflow, steps = _build(job), _Steps(lambda node: plugin.outputs_of(node))
    from shard_nipype.cluster.thrifty import ThriftyPlugin  # only once Nipype is set up

    plugin = ThriftyPlugin(
        job.work_folder, job.fingerprint(), steps, keep=job.keep_work, threads=job.threads
    )
    try:
        with as_command():
            graph = workflow.run(plugin)
    except Exception as error:
        if steps.failed is None:
            raise
        raise StepError(_explain(steps.failed, error)) from error
    (outputnode,) = (n for n in graph if n.fullname == f"{workflow.name}.outputnode")
    outputs = plugin.outputs_of(outputnode)
    folders = {
        job.scan.folder: outputs["derivatives"],
        job.scan.folder.with_name("anat"): outputs.get("anatomy"),
        Path(f"sub-{job.scan.subject}", "figures"): outputs["figures"],
    }
    return {target: Path(source) for target, source in folders.items() if source}


def write_graph(job: Job) -> Path:
    """Write the workflow as Graphviz text, and as SVG too where `dot` is installed."""
    path = job.log.with_name(f"{job.name}_graph.dot")
    path.parent.mkdir(parents=True, exist_ok=True)
    image = "svg" if shutil.which("dot") else "dot"
    return Path(_build(job).write_graph(str(path), graph2use="colored", format=image))


def _build(job: Job) -> Any:
    load_nipype()
    from shard_nipype.workflows.scan import init_scan_wf

    workflow = init_scan_wf(job.scan, job.settings, threads=job.threads)
    workflow.base_dir = str(job.work_folder)
    workflow.config.setdefault("execution", {}).update(
        crashdump_dir=str(job.log.with_name("crashes") / job.name),
        crashfile_format="txt",
        stop_on_first_crash="true",
        create_report="false",
        remove_unnecessary_outputs="false",
        check_version="false",
    )
    return workflow


class _Steps:
    """Nipype's status callback. Announces each step; an epoch, or the final steps, as one."""

    def __init__(self, outputs_of: Callable[[Any], dict[str, Any]]) -> None:
        self._outputs_of, self.seen = outputs_of, {"outputnode"}
        self.failed: str | None = None

    def __call__(self, node: Any, event: str) -> None:
        _, name, *inner = node.fullname.split(".")
        step = "final" if name.startswith("final_") else name
        if event == "end" and name in _BEFORE_MAPPING:
            return_freed_memory()
        if event == "exception":
            self.failed = ".".join([name, *inner])
        elif node.name == "settled":
            if event == "end" and self._outputs_of(node)["skip"]:  # the epoch is not needed
                self.seen.add(step)
        elif event == "start" and step not in self.seen and not _is_plumbing(node):
            self.seen.add(step)
            progress.info(step.replace("_", " "))


def _is_plumbing(node: Any) -> bool:
    return type(node.interface).__module__.startswith("nipype.")


def _explain(step: str, error: Exception) -> str:
    """Under its own cache, Nipype keeps a step's exception only as the text of its traceback."""
    if isinstance(error, InputError):
        return str(error)
    _, found, trace = str(error).partition("Traceback:\n")
    if not found:
        return f"step {step} failed: {type(error).__name__}: {error}"
    last = textwrap.dedent(trace).rpartition("Traceback (most recent call last):\n")[2]
    message = re.sub(r"\A(?: .*\n)*", "", last).strip()
    ours = f"{InputError.__module__}.{InputError.__name__}: "
    if message.startswith(ours):
        return message.removeprefix(ours)
    return f"step {step} failed: {message}"
