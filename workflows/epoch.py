"""One epoch of the correction."""

from dataclasses import replace

from shard_nipype.arguments import public
from shard_nipype.errors import InputError
from shard_nipype.pipeline import table
from shard_nipype.settings import Settings
from shard_nipype.workflows.graph import Nodes, stage_workflow

# isort: split
from nipype.pipeline.engine import Workflow


@public
def init_epoch_wf(
    settings: Settings | None = None,
    index: int = 0,
    *,
    with_field: bool = True,
    threads: int = 1,
    mem_gb: float = 2.0,
    name: str | None = None,
) -> Workflow:
    """Build the workflow of one epoch: unwarp → reconstruct → outliers → register → filter.

    Parameters
    ----------
    settings : Settings, optional
        The result of `load_settings`. Without it, the defaults apply.
    index : int
        The epoch's place in the schedule of those settings, from 0.
    with_field : bool
        False leaves out the step that keeps a B0 field aligned with the head.
    threads : int
        The number of threads for each of the larger steps.
    mem_gb : float
        The memory in GB that each of those steps declares to Nipype.
    name : str, optional
        The workflow's name; by default, `epoch_01` and so on.

    Returns
    -------
    nipype.Workflow
        Its `inputnode` and `outputnode` have the fields below.

    Inputs
    ------
    acquisition_file, in_file, poses_file, mask_file, gains_file
        From `FindStart`, whose `out_file` is the `in_file`. The series is still distorted.
    pixel_weights_file, drawn_mask_file, field_file
        Optional: from `FindStart`, from the user, and from `ImportField`.
    weights_file, patches_file, eddy_file, coefficients_file, measurements_file, history_file
        Optional: from the epoch before.

    Outputs
    -------
    poses_file, weights_file, patches_file, mask_file, gains_file, field_file, eddy_file
        The new estimates.
    coefficients_file, measurements_file, history_file
        The reconstruction, what registration measured against it, and how much that changed.
    """
    nodes = Nodes(settings or Settings(), threads, mem_gb)
    if index not in range(-(count := len(nodes.settings.method.schedule)), count):
        raise InputError("index", f"is {index!r}", f"Give 0 to {count - 1}.")
    stage = table.epoch(nodes.settings.method, index, with_field=with_field)
    return stage_workflow(replace(stage, name=name or stage.name), nodes)
