"""A Nipype plugin that runs steps in one process, and empties each work image after its last use.

Steps that do not depend on each other run side by side, and share the job's threads.

Nipype's own cache cannot resume such a run, since it hashes the files that a step was given. So
a journal lists the finished steps with their outputs, and a later run of the same job leaves those
out. Without that cache, a step needs no hash and no pickle, and one that is skipped costs nothing.
"""

import json
import shutil
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextvars import copy_context
from dataclasses import astuple
from itertools import islice
from pathlib import Path
from traceback import format_exception
from types import SimpleNamespace
from typing import Any

from nipype.interfaces.base import isdefined
from nipype.pipeline.engine.utils import evaluate_connect_function
from nipype.pipeline.plugins import LinearPlugin
from nipype.pipeline.plugins.tools import report_crash

from shard_nipype.cluster.logs import details
from shard_nipype.cores import CORES
from shard_nipype.outputs.publish import Fingerprint

_JOURNAL = "finished_steps.txt"
_STEPS_AT_ONCE = 2  # each needs memory of its own

Outputs = dict[str, Any]


class ThriftyPlugin(LinearPlugin):
    """Runs the job that has this `fingerprint` in its work `folder`.

    With `keep`, no file is emptied, and Nipype's cache serves unless a journal was begun.
    `announce` is Nipype's status callback.
    """

    def __init__(
        self,
        folder: Path,
        fingerprint: Fingerprint,
        announce: Callable[[Any, str], None],
        *,
        keep: bool,
        threads: int = 1,
    ) -> None:
        super().__init__(plugin_args={"status_callback": announce})
        self._folder, self._fingerprint, self._announce = folder.resolve(), fingerprint, announce
        self._journal, self._keep, self._threads = folder / _JOURNAL, keep, threads
        self._finished: dict[Any, Outputs] = {}
        self._readers: dict[Path, set[Any]] = {}  # the steps that read each file
        self._graph: Any = None

    def outputs_of(self, node: Any) -> Outputs:
        """Those of a finished step that are defined."""
        if node in self._finished:
            return self._finished[node]
        return {x: y for x, y in node.result.outputs.trait_get().items() if isdefined(y)}

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        self._graph = graph
        if self._journal.exists() and not self._resume():
            self._finished, self._readers = {}, {}
            shutil.rmtree(self._folder)
        if not self._journal.exists():
            if self._keep:
                super().run(graph, config, updatehash)
                return
            self._folder.mkdir(parents=True, exist_ok=True)
            self._journal.write_text(json.dumps(astuple(self._fingerprint)), encoding="utf-8")
        self._run_steps([x for x in graph if x not in self._finished])

    def _resume(self) -> bool:
        """Whether the journal is this job's, and all that the remaining steps need is there."""
        try:
            first, *lines = self._journal.read_text(encoding="utf-8").split("\n")
            if not self._fingerprint.matches(Fingerprint(*json.loads(first))):
                return False
            finished = dict(map(json.loads, lines))
            for node in self._graph:
                if node.fullname in finished:
                    self._note(node, finished[node.fullname])
            needed = (x for x, steps in self._readers.items() if steps - self._finished.keys())
            return all(path.stat().st_size for path in needed if not path.is_dir())
        except Exception:  # Whatever damaged the work files, starting again repairs them.
            return False

    def _run_steps(self, left: list[Any]) -> None:
        """In the order in which they were added, once their inputs are there.

        After a failure no step starts, but one that has started may finish.
        """
        running: dict[Future[Outputs], Any] = {}
        at_once, errors = min(self._threads, _STEPS_AT_ONCE), list[BaseException]()
        pool = ThreadPoolExecutor(at_once, "step")
        with CORES.shared(self._threads), pool, CORES.cancelling():
            while running or (left and not errors):
                ready = (x for x in left if self._finished.keys() >= self._graph.pred[x].keys())
                for node in list(islice(ready, 0 if errors else at_once - len(running))):
                    left.remove(node)
                    self._announce(node, "start")
                    running[pool.submit(copy_context().run, self._timed, node)] = node
                if not self._keep:
                    self._empty_spent_files()
                for done in wait(running, return_when=FIRST_COMPLETED).done:
                    node = running.pop(done)
                    if (error := done.exception()) is None:
                        self._finish(node, done.result())
                        continue
                    if not errors and isinstance(error, Exception):
                        self._announce(node, "exception")
                        report_crash(node, traceback=format_exception(error))
                    errors.append(error)
        if errors:
            raise errors[0]

    def _timed(self, node: Any) -> Outputs:
        with CORES.one():
            details.info('[Node] Executing "%s"', node.fullname)  # as Nipype's own runs say
            started = time.monotonic()
            outputs: Outputs = json.loads(json.dumps(self._call(node), default=str))
        seconds = time.monotonic() - started
        details.info('[Node] Finished "%s", elapsed time %.3fs.', node.name, seconds)
        return outputs

    def _finish(self, node: Any, outputs: Outputs) -> None:
        with self._journal.open("a", encoding="utf-8") as journal:
            journal.write("\n" + json.dumps([node.fullname, outputs]))
        self._note(node, outputs)
        self._announce(node, "end")

    def _call(self, node: Any) -> Outputs:
        for earlier, _, edge in self._graph.in_edges(node, data=True):
            for source, target in edge["connect"]:
                name, *function = (source,) if isinstance(source, str) else source
                if (value := self._finished[earlier].get(name)) is not None:
                    value = evaluate_connect_function(*function, value) if function else value
                    setattr(node.inputs, target, value)
        folder = Path(node.output_dir())
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        node.interface._run_interface(SimpleNamespace(cwd=str(folder)))
        return {x: y for x, y in node.interface._list_outputs().items() if isdefined(y)}

    def _note(self, node: Any, outputs: Outputs) -> None:
        self._finished[node] = outputs
        readers: dict[str, set[Any]] = {}
        for _, later, edge in self._graph.out_edges(node, data=True):
            for source, _ in edge["connect"]:  # a name, or a name with a function
                name = source if isinstance(source, str) else source[0]
                readers.setdefault(name, set()).add(later)
        for name, value in outputs.items():
            for path in _files(value):
                self._readers.setdefault(path, set()).update(readers.get(name, ()))

    def _empty_spent_files(self) -> None:
        for path in [x for x, steps in self._readers.items() if steps <= self._finished.keys()]:
            del self._readers[path]
            if path.suffix in (".nii", ".npy") and path.is_relative_to(self._folder):
                path.unlink(missing_ok=True)
                path.touch()  # A skipped step may still name it, and Nipype checks that it exists.


def _files(value: Any) -> Iterator[Path]:
    if isinstance(value, list):
        for item in value:
            yield from _files(item)
    elif isinstance(value, str) and Path(value).is_absolute():
        yield (path := Path(value))
        # A record's large arrays lie beside it, under its name. A field's record is in its image.
        if path.suffix == ".json" or path.stem.endswith("_hz"):
            yield from path.parent.glob(f"{path.stem.removesuffix('_hz')}_*.n??")
