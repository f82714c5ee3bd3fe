"""The interface of every step in the table that has no public one."""

import typing
from functools import cache
from pathlib import Path
from typing import Any

from nipype.interfaces.base import DynamicTraitedSpec, traits
from nipype.interfaces.io import add_traits

from shard_nipype.interfaces.base import StepInputSpec, StepInterface
from shard_nipype.interfaces.inputs import FRAME, Inputs, input_traits
from shard_nipype.interfaces.outputs import Outputs, output_traits
from shard_nipype.outputs.result import Result
from shard_nipype.pipeline.step import Step
from shard_nipype.settings import Settings

_hints = cache(typing.get_type_hints)
_ANY = traits.Any().as_ctrait()  # made once, since a graph adds thousands


class TableStepInputSpec(DynamicTraitedSpec, StepInputSpec):
    step = traits.Instance(Step, mandatory=True)
    settings = traits.Instance(Settings)
    skip = traits.Bool(False, usedefault=True, desc="hand on the inputs as the outputs")
    stamp = traits.Str(desc="changes when a file does that the step finds by itself")


class TableStep(StepInterface):
    """Reads a step's arguments from files, calls its function, and writes the results."""

    input_spec = TableStepInputSpec
    output_spec = DynamicTraitedSpec

    def __init__(self, step: Step) -> None:
        super().__init__(step=step)
        names = [name for name, _ in step.inputs + step.outputs * bool(step.unless)]
        add_traits(self.inputs, [*FRAME, *(x for name in names for x in input_traits(name))], _ANY)

    def _outputs(self) -> DynamicTraitedSpec:
        names = [x for name, _ in self.inputs.step.outputs for x in output_traits(name)]
        return add_traits(DynamicTraitedSpec(), names, _ANY)

    def run_step(self, folder: Path) -> dict[str, Any]:
        step = self.inputs.step
        given = Inputs(self.inputs, scan=step.options.get("scan"))
        if self.inputs.skip:
            return {x: given.get(x) for name, _ in step.outputs for x in output_traits(name)}
        kinds = _hints(Result) | _hints(step.function)
        out = Outputs(given, folder)
        context = {"settings": given.settings, "method": given.method, "threads": given.threads}
        context |= {"allocate": out.allocate, "create": out.create, "folder": folder}
        found = step.call({name: given.read(name, kinds[name]) for name, _ in step.inputs}, context)
        return out.write(**found)
