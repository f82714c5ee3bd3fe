"""Whether a phase image belongs to a magnitude image."""

from shard_nipype.errors import InputError
from shard_nipype.io.headers import Header


def check_phase_file(
    phase: Header, magnitude: Header, remedy: str = "Give the phase of the same series."
) -> None:
    name = magnitude.path.name
    if phase.array is None and phase.path.samefile(magnitude.path):
        raise InputError(phase.path, "is the magnitude itself", remedy)
    if (phase.grid, phase.volumes) != (magnitude.grid, magnitude.volumes):
        cause = f"has the shape {phase.shape}, but {name} has {magnitude.shape}"
        raise InputError(phase.path, cause, remedy)
    if not phase.same_grid(magnitude):
        raise InputError(phase.path, f"has a different position or orientation from {name}", remedy)
