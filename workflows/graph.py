"""From rows of the table of steps to Nipype's nodes and connections."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from shard_nipype.interfaces.base import StepInterface  # isort: skip  It must precede Nipype.

from nipype.interfaces.utility import IdentityInterface, Merge
from nipype.pipeline.engine import Node, Workflow

from shard_nipype import interfaces
from shard_nipype.interfaces.inputs import input_traits
from shard_nipype.interfaces.outputs import output_traits
from shard_nipype.interfaces.table_step import TableStep
from shard_nipype.model.harmonics import coefficient_count
from shard_nipype.pipeline import epochs, results, slices, start
from shard_nipype.pipeline.step import REPORT, REPORTS, Stage, Step, Table
from shard_nipype.scan import Scan
from shard_nipype.settings import Settings

# Their inputs are named like the steps' options.
_PUBLIC: dict[Callable[..., Any], Callable[..., StepInterface]] = {
    slices.denoise: interfaces.Denoise,
    slices.degibbs: interfaces.Degibbs,
    start.find_start: interfaces.FindStart,
    start.import_field: interfaces.ImportField,
    epochs.unwarp: interfaces.Unwarp,
    epochs.reconstruct: partial(interfaces.Reconstruct, write_series=False),
    epochs.weigh_outliers: interfaces.WeighOutliers,
    epochs.register: interfaces.Register,
    results.measure_motion: interfaces.MotionMetrics,
}
# What stays the same in every epoch, and what each takes from the one before and gives to the next.
_FIXED = ("acquisition", "raw", "drawn_mask")
_CARRIED = (
    "poses",
    "weights",
    "mask",
    "scanner",
    "field",
    "coefficients",
    "measurements",
    "history",
)

_PROCESS_GB = 0.3  # Python with its libraries and kernels
_SOLVER_COPIES = 7  # of the coefficients: conjugate gradients' vectors, and the padded images

End = tuple[Node | Workflow, Any]  # a node, and one of its outputs


@dataclass(frozen=True)
class Nodes:
    """Makes the nodes of one scan, which state what they need."""

    settings: Settings
    threads: int = 1
    mem_gb: float = 2.0  # of a step that works on the whole series
    scan: Scan | None = None

    @classmethod
    def of(cls, scan: Scan, settings: Settings, threads: int) -> "Nodes":
        images = sum(coefficient_count(shell.order) for shell in scan.shells)
        voxels = scan.samples / len(scan.shell_of_volume)
        floats = scan.samples + _SOLVER_COPIES * images * voxels
        return cls(settings, threads, _PROCESS_GB + 4 * floats / 2**30, scan)

    def of_step(self, step: Step) -> Node:
        public = _PUBLIC.get(step.function)
        interface = public(**step.options) if public else TableStep(step)
        if "settings" in interface.inputs.trait_names():
            interface.inputs.settings = self.settings
        if step.run is not None and self.scan:
            interface.inputs.slice_axis = "ijk"[self.scan.runs[step.run].slice_axis]
        return self.node(step.name, interface, heavy=step.asks_for("threads"))

    def node(self, name: str, interface: StepInterface, *, heavy: bool = False) -> Node:
        threads, mem_gb = (self.threads, self.mem_gb) if heavy else (1, _PROCESS_GB)
        node = Node(interface, name=name, n_procs=threads, mem_gb=mem_gb)
        # Sidecars lie beside the files that are named, where Nipype would take them for litter,
        # and where a hash of those files' content would miss them.
        node.config = {
            "execution": {"remove_unnecessary_outputs": "false", "hash_method": "timestamp"}
        }
        return node


class Graph:
    """A workflow in which each step's input is connected to the last step that gave that value."""

    def __init__(self, name: str, nodes: Nodes) -> None:
        self.workflow, self._nodes = Workflow(name=name), nodes
        self.sources: dict[str, list[End | None]] = {}  # for each of a value's files
        self._items: dict[str, dict[int, End]] = {}  # by run, where steps on single runs gave it
        self._reports: list[End] = []

    def add(self, table: Table) -> None:
        for row in table:
            if isinstance(row, Stage):
                self._add_stage(row)
            elif row.when:
                self._add_step(row)

    def _add_stage(self, stage: Stage) -> None:
        inner = stage_workflow(stage, self._nodes)
        for name in (*_FIXED, *_CARRIED):
            pairs = zip(input_traits(name), self._ends(name), strict=False)
            self.connect(inner, {f"inputnode.{trait}": end for trait, end in pairs})
        for name in _CARRIED:
            self.sources[name] = [(inner, f"outputnode.{trait}") for trait in input_traits(name)]

    def _add_step(self, step: Step) -> None:
        _check_traits_differ(step)
        node, ends = self._nodes.of_step(step), dict[str, End | None]()
        if step.run is None:  # Files are read on the acquisition's grid, and in the gains' unit.
            frame = [*self._ends("acquisition"), *self._ends("scanner")]
            ends = dict(zip(("acquisition_file", "gains_file"), frame, strict=False))
        # A step that is skipped hands on the values that it would have replaced.
        handed_on = [pair for pair in step.outputs if step.unless and pair[1] in _CARRIED]
        condition = [("settled", step.unless)] * bool(step.unless)
        for argument, name in [*handed_on, *step.inputs, *condition]:
            ends |= zip(input_traits(argument), self._ends(name, step.run), strict=False)
        known = node.inputs.trait_names()
        self.connect(node, {trait: end for trait, end in ends.items() if trait in known})

        known = node.outputs.trait_names()
        for result, name in step.outputs:
            given: list[End | None] = [
                (node, x) if x in known else None for x in output_traits(result)
            ]
            if name == REPORT:
                self._reports.append((node, "report_file"))
            elif step.run is None:
                self.sources[name] = given
                self._items.pop(name, None)
            else:
                self._items.setdefault(name, {})[step.run] = node, output_traits(result)[0]

    def _ends(self, name: str, run: int | None = None) -> list[End | None]:
        items = self._items.get(name, {})
        if run is not None:
            if run in items:
                return [items[run]]
            return [end and (end[0], (end[1], _item, run)) for end in self.sources[name]]
        if items or name == REPORTS:
            parts = list(self._items.pop(name).values()) if items else self._reports
            merge = Node(Merge(len(parts)), name=f"all_{name}", run_without_submitting=True)
            self.connect(merge, {f"in{index + 1}": end for index, end in enumerate(parts)})
            self.sources[name] = [(merge, "out")]
        return self.sources.get(name, [])

    def connect(self, node: Node | Workflow, ends: Mapping[str, End | None]) -> None:
        """Each of a node's inputs that has a source."""
        by_source: dict[Node | Workflow, list[tuple[Any, str]]] = {}
        for trait, end in ends.items():
            if end is not None:
                by_source.setdefault(end[0], []).append((end[1], trait))
        self.workflow.connect([(source, node, pairs) for source, pairs in by_source.items()])


def _check_traits_differ(step: Step) -> None:
    """Of two arguments that are stored in one input, the node would get only the last."""
    owners: dict[str, str] = {}
    for argument, _ in step.inputs:
        for trait in input_traits(argument):
            if (other := owners.setdefault(trait, argument)) != argument:
                raise ValueError(
                    f"the step {step.name} takes {other} and {argument}, but its node has one "
                    f"{trait} for both. Divide it into two steps."
                )


def stage_workflow(stage: Stage, nodes: Nodes) -> Workflow:
    """An epoch, between an `inputnode` and an `outputnode`."""
    graph = Graph(stage.name, nodes)
    inputnode = identity("inputnode", _traits((*_FIXED, *_CARRIED)))
    outputnode = identity("outputnode", _traits(_CARRIED))
    for name in (*_FIXED, *_CARRIED):
        graph.sources[name] = [(inputnode, trait) for trait in input_traits(name)]
    graph.add(stage.steps)
    ends = (end for name in _CARRIED for end in graph.sources[name])
    graph.connect(outputnode, dict(zip(_traits(_CARRIED), ends, strict=True)))
    return graph.workflow


def identity(name: str, fields: Iterable[str]) -> Node:
    return Node(IdentityInterface(list(fields), mandatory_inputs=False), name=name)


def _traits(names: Iterable[str]) -> list[str]:
    return [trait for name in names for trait in input_traits(name)]


def _item(items: list, index: int) -> str:
    return items[index]
