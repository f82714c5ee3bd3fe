"""What all steps share."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import BaseInterfaceInputSpec, SimpleInterface, isdefined, traits

from shard_nipype.parallel import serial_blas
from shard_nipype.provenance import code_version


class StepInputSpec(BaseInterfaceInputSpec):
    num_threads = traits.Int(1, usedefault=True, nohash=True, desc="the number of threads")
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
        with serial_blas():
            outputs = self.run_step(Path(runtime.cwd))
        known = self._outputs().trait_names()
        self._results.update({x: y for x, y in outputs.items() if x in known and y is not None})
        return runtime
