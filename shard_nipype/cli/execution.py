"""Turns the running options and a plugin file into one checked description of how to run."""

import argparse
import difflib
import os
import shlex
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from shard_nipype.cli.run_options import PLUGINS, absolute_path, memory_size, positive_integer
from shard_nipype.cluster.batch import Cluster
from shard_nipype.cluster.local import Machine
from shard_nipype.errors import InputError
from shard_nipype.machine import available_cores, available_memory


@dataclass(frozen=True)
class Execution:
    plugin: str
    machine: Machine
    cluster: Cluster | None  # None for a run on this machine
    memory_limit: int | None  # for one scan


def _seconds(text: str) -> float:
    if not 0 < float(text) <= 3600:
        raise ValueError("it must lie between 0 and 3600")
    return float(text)


def _template(text: str) -> str:
    """As in Nipype: a file's name, or the text itself."""
    template = Path(text).read_text() if os.path.isfile(text) else text
    if not template.startswith("#!"):
        raise ValueError("it is neither a file nor text that starts with #!")
    return template


# plugin_args: the option that each stands for, and its reader.
_PLUGIN_ARGS: dict[str, tuple[str, Callable[[str], Any]]] = {
    "n_procs": ("nprocs", positive_integer),
    "memory_gb": ("mem", lambda text: memory_size(f"{text}G")),
    "sbatch_args": ("sbatch_args", str),
    "max_jobs": ("max_jobs", positive_integer),
    "container_image": ("container_image", absolute_path),
    "template": ("template", _template),
    "poll_sleep_duration": ("poll_seconds", _seconds),
}
# Common in files written for other programs, and of no consequence here.
_IGNORED_PLUGIN_ARGS = (
    *("maxtasksperchild", "raise_insufficient", "non_daemon", "mp_context", "scheduler"),
    *("dont_resubmit_completed_jobs", "max_tries", "retry_timeout", "jobid_re", "overwrite"),
)


def execution_from(args: argparse.Namespace) -> Execution:
    given = {name: value for name, value in vars(args).items() if value is not None}
    if "use_plugin" in given:
        given = _read_plugin_file(given["use_plugin"]) | given
    plugin = given.get("plugin", "MultiProc")
    cores, memory = given.get("nprocs") or available_cores(), given.get("mem") or available_memory()
    threads = given.get("omp_nthreads")
    if plugin.startswith("SLURM"):
        cluster = _cluster(given, submitting=not args.dry_run)
        return Execution(plugin, Machine(cores, memory, threads), cluster, given.get("mem"))
    for name in ("sbatch_args", "container_image"):
        if name in given:
            option = "--" + name.replace("_", "-")
            raise InputError(option, "this applies to SLURM jobs only", "Add --plugin SLURM.")
    at_once = 1 if plugin == "Linear" else given.get("max_jobs", cores)
    return Execution(plugin, Machine(cores, memory, threads, at_once), None, memory)


def _cluster(given: dict[str, Any], *, submitting: bool) -> Cluster:
    for command in ("sbatch", "squeue", "scancel") if submitting else ():
        if not shutil.which(command):
            raise InputError(
                f"--plugin {given['plugin']}",
                f"{command} is not on PATH",
                "Run the command on a login node, outside any container. Use --container-image to "
                "run the jobs inside one.",
            )
    image = given.get("container_image")
    if image and not image.exists():
        raise InputError(image, "there is no such image", "Check --container-image.")
    try:
        sbatch_args = tuple(shlex.split(given.get("sbatch_args", "")))
    except ValueError as error:
        raise InputError("--sbatch-args", str(error), "Check its quotes.") from None
    optional = {key: given[key] for key in ("template", "max_jobs", "poll_seconds") if key in given}
    return Cluster(sbatch_args, image=image, **optional)


def _read_plugin_file(path: Path) -> dict[str, Any]:
    import yaml

    try:
        content = yaml.safe_load(path.read_bytes())
    except OSError as error:
        raise InputError(path, f"it cannot be read: {error.strerror}", "Check the path.") from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        cause = "it is not YAML: " + " ".join(str(error).split())
        raise InputError(path, cause, "Correct that line.") from None
    example = "Write, for example: {plugin: SLURM, plugin_args: {sbatch_args: -p long}}"
    if not isinstance(content, dict) or not set(content) <= {"plugin", "plugin_args"}:
        raise InputError(path, "it must hold `plugin`, `plugin_args` and nothing else", example)
    plugin, arguments = content.get("plugin"), content.get("plugin_args") or {}
    plugin = "MultiProc" if plugin == "LegacyMultiProc" else plugin
    if plugin not in PLUGINS:
        raise InputError(path, f"plugin {plugin} is not supported", f"Use {', '.join(PLUGINS)}.")
    if not isinstance(arguments, dict):
        raise InputError(path, "`plugin_args` must map names to values", example)
    used = {
        str(k): v for k, v in arguments.items() if k not in _IGNORED_PLUGIN_ARGS and v is not None
    }
    return {"plugin": plugin} | dict(_plugin_argument(path, *item) for item in used.items())


def _plugin_argument(path: Path, name: str, value: Any) -> tuple[str, Any]:
    if name not in _PLUGIN_ARGS:
        (nearest,) = difflib.get_close_matches(name, _PLUGIN_ARGS, n=1, cutoff=0)
        raise InputError(path, f"plugin_args has no {name}", f"Did you mean {nearest}?")
    option, read = _PLUGIN_ARGS[name]
    try:
        if isinstance(value, list | dict):
            raise ValueError("it must be a single value")
        return option, read(str(value))
    except (argparse.ArgumentTypeError, ValueError, OSError) as error:
        raise InputError(path, f"{name} is wrong: {error}", "Correct that value.") from None
