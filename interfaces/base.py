"""What all steps share."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import BaseInterfaceInputSpec, SimpleInterface, isdefined, traits

from shard_nipype.arguments import as_settings, naming
from shard_nipype.parallel import serial_blas, thread_count
from shard_nipype.provenance import code_version
from shard_nipype.settings import Settings


class Threads(traits.BaseInt):
    """-1 is resolved as it is set, since Nipype's scheduler reads this input too."""

    def validate(self, spec: Any, name: str, value: Any) -> int:
        return thread_count(value, name)


class SettingsTrait(traits.TraitType):
    info_text = "settings, or a dict of them"

    def validate(self, spec: Any, name: str, value: Any) -> Settings:
        return as_settings(value)


class StepInputSpec(BaseInterfaceInputSpec):
    num_threads = Threads(
        1, usedefault=True, nohash=True, desc="the number of threads, or -1 for all cores"
    )
    code_version = traits.Str(
        code_version(), usedefault=True, desc="makes Nipype's cache notice new code"
    )


class StepInterface(SimpleInterface):
    """An interface whose `run_step` writes into a folder and returns its outputs by name."""

    def run_step(self, folder: Path) -> dict[str, Any]:
        raise NotImplementedError

    def optional(self, name: str) -> Any:
        """An input's value, or None where it was not given."""
        value = getattr(self.inputs, name)
        return value if isdefined(value) else None

    def _run_interface(self, runtime: Any) -> Any:
        with serial_blas(), naming(self.inputs.copyable_trait_names()):
            outputs = self.run_step(Path(runtime.cwd))
        known = self._outputs().trait_names()
        self._results.update({x: y for x, y in outputs.items() if x in known and y is not None})
        return runtime
