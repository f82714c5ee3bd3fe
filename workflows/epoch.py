"""One epoch of the correction, and the final reconstruction."""

from shard_nipype.interfaces.field import UpdateField
from shard_nipype.interfaces.gains import FitGains
from shard_nipype.interfaces.outliers import WeighOutliers
from shard_nipype.interfaces.reconstruct import Reconstruct, ReduceRank
from shard_nipype.interfaces.register import FilterMotion, Register
from shard_nipype.interfaces.restore import RestoreSignal
from shard_nipype.interfaces.schedule import CheckAlignment, IsSettled
from shard_nipype.interfaces.start import Remask
from shard_nipype.interfaces.unwarp import Unwarp
from shard_nipype.method import REPEAT
from shard_nipype.settings import Settings
from shard_nipype.workflows.nodes import Nodes, identity, same

# isort: split
from nipype.pipeline.engine import Node, Workflow

# What stays the same in every epoch.
SCAN = ("acquisition_file", "in_file", "pixel_weights_file", "drawn_mask_file")
# What each epoch takes from the one before, and gives to the next.
ESTIMATES = (
    "poses_file", "weights_file", "patches_file", "mask_file", "gains_file", "field_file",
    "eddy_file", "coefficients_file", "measurements_file", "history_file",
)  # fmt: skip

_WEIGHTS = same("weights_file", "patches_file")
_FRAME = same("acquisition_file", "poses_file", "gains_file")
_SERIES = [("out_file", "in_file"), *same("pixel_weights_file")]
_RAW = same("acquisition_file", "in_file", "pixel_weights_file", "poses_file", "gains_file")
_DISTORTION = same("field_file", "eddy_file")
_MASK, _COEFFICIENTS = same("mask_file"), same("coefficients_file")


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
    epoch = nodes.settings.method.schedule[index]
    inputnode = identity("inputnode", SCAN + ESTIMATES)
    outputnode = identity("outputnode", ESTIMATES)
    unwarp = nodes.heavy("unwarp", Unwarp(compact=True))
    reconstruct = nodes.heavy(
        "reconstruct",
        Reconstruct(
            lmax=epoch.lmax,
            for_registration=True,
            iterations=epoch.cg_iterations,
            write_series=False,
        ),
    )
    outliers = nodes.heavy("outliers", WeighOutliers(local=epoch.local_outliers))
    register = nodes.heavy(
        "register",
        Register(
            level=epoch.level,
            fwhm=epoch.fwhm,
            iterations=epoch.lm_iterations,
            restart=epoch.restart,
        ),
    )
    filter_motion = nodes.heavy("filter", FilterMotion(epoch=epoch))
    gains = nodes.heavy("gains", FitGains(epoch=epoch))

    workflow = Workflow(name=name or f"epoch_{index + 1:02}")
    mask, field, target = inputnode, inputnode, reconstruct
    if epoch.remask:
        mask = nodes.light("mask", Remask())
        workflow.connect([
            (inputnode, mask, _FRAME + _MASK + same("weights_file", "drawn_mask_file")),
            (reconstruct, mask, _COEFFICIENTS),
        ])  # fmt: skip
    if with_field:
        field = nodes.heavy(
            "field", UpdateField(search=epoch.search_field, refine=epoch.refine_field)
        )
        workflow.connect([
            (inputnode, field, _FRAME + same("field_file")),
            (unwarp, field, _SERIES),
            (reconstruct, field, _COEFFICIENTS),
            (outliers, field, _WEIGHTS),
            (mask, field, _MASK),
        ])  # fmt: skip
    if epoch.ranks:
        target = nodes.heavy("basis", ReduceRank(ranks=list(epoch.ranks)))
        workflow.connect([
            (inputnode, target, same("acquisition_file", "gains_file")),
            (reconstruct, target, _COEFFICIENTS),
            (mask, target, _MASK),
        ])  # fmt: skip
    workflow.connect([
        (inputnode, unwarp, _RAW + _DISTORTION),

        (inputnode, reconstruct, _FRAME + _WEIGHTS + _MASK + _COEFFICIENTS),
        (unwarp, reconstruct, _SERIES),

        (inputnode, outliers, _FRAME + _WEIGHTS),
        (unwarp, outliers, _SERIES),
        (reconstruct, outliers, _COEFFICIENTS),
        (mask, outliers, _MASK),

        (inputnode, register, _FRAME + same("measurements_file")),
        (unwarp, register, _SERIES),
        (target, register, _COEFFICIENTS),
        (outliers, register, _WEIGHTS),
        (mask, register, _MASK),

        (inputnode, filter_motion, _FRAME + same("eddy_file", "history_file")),
        (register, filter_motion, same("measurements_file")),
        (target, filter_motion, _COEFFICIENTS),
        (outliers, filter_motion, same("weights_file")),
        (mask, filter_motion, _MASK),
        (field, filter_motion, same("field_file")),

        (inputnode, gains, _FRAME),
        (filter_motion, gains, [("poses_file", "filtered_poses_file")]),
        (register, gains, same("measurements_file")),
        (outliers, gains, same("weights_file")),

        (reconstruct, outputnode, _COEFFICIENTS),
        (mask, outputnode, _MASK),
        (outliers, outputnode, _WEIGHTS),
        (register, outputnode, same("measurements_file")),
        (filter_motion, outputnode, _DISTORTION + same("poses_file", "history_file")),
        (gains, outputnode, same("gains_file")),
    ])  # fmt: skip
    if epoch.optional:
        _make_optional(workflow, nodes.light("settled", IsSettled(epoch=epoch)))
    return workflow


def _make_optional(workflow: Workflow, settled: Node) -> None:
    """The graph stays unrolled: the steps of an epoch that is not needed hand on their inputs."""
    names = set(workflow.list_node_names()) - {"inputnode", "outputnode"}
    workflow.connect([
        (workflow.get_node("inputnode"), settled, same("acquisition_file", "history_file")),
        *((settled, workflow.get_node(name), same("skip")) for name in sorted(names)),
    ])  # fmt: skip


def init_final_wf(settings: Settings, *, threads: int = 1, mem_gb: float = 2.0) -> Workflow:
    """The check of the poses, and the full reconstruction.

    Inputs and outputs are an epoch's, and it gives the `restored_file` too.
    """
    nodes, method = Nodes(settings, threads, mem_gb), settings.method
    inputnode = identity("inputnode", SCAN + ESTIMATES)
    outputnode = identity("outputnode", (*ESTIMATES, "restored_file"))
    unwarp = nodes.heavy("unwarp", Unwarp(compact=True))
    reconstruct = nodes.heavy(
        "reconstruct", Reconstruct(iterations=method.final_iterations, write_series=False)
    )
    check = nodes.heavy("check", CheckAlignment())
    mask = nodes.light("mask", Remask())
    restore = nodes.heavy("restore", RestoreSignal())

    workflow, outliers = Workflow(name="final"), inputnode
    if method.reweights_last:
        outliers = nodes.heavy("outliers", WeighOutliers(local=method.local_outliers))
        settled = nodes.light("weights_settled", IsSettled(epoch=REPEAT))
        workflow.connect([
            (inputnode, settled, same("acquisition_file", "history_file")),
            (settled, outliers, same("skip")),
            (inputnode, outliers, _FRAME + _WEIGHTS + _MASK + _COEFFICIENTS),
            (unwarp, outliers, _SERIES),
        ])  # fmt: skip
    unchanged = same("poses_file", "gains_file", "measurements_file")
    workflow.connect([
        (inputnode, unwarp, _RAW + _DISTORTION),

        (inputnode, check, _FRAME + _MASK + same("history_file")),
        (unwarp, check, _SERIES),
        (outliers, check, same("weights_file")),

        (inputnode, reconstruct, _FRAME + _MASK + _COEFFICIENTS),
        (unwarp, reconstruct, _SERIES),
        (outliers, reconstruct, same("patches_file")),
        (check, reconstruct, same("weights_file")),

        (inputnode, mask, _FRAME + _MASK + same("drawn_mask_file")),
        (reconstruct, mask, _COEFFICIENTS),
        (check, mask, same("weights_file")),

        (inputnode, restore, _FRAME + same("field_file")),
        (unwarp, restore, _SERIES),
        (outliers, restore, same("patches_file")),
        (check, restore, same("weights_file")),
        (reconstruct, restore, _COEFFICIENTS),
        (mask, restore, _MASK),

        (inputnode, outputnode, _DISTORTION + unchanged),
        (outliers, outputnode, same("patches_file")),
        (check, outputnode, same("weights_file", "history_file")),
        (restore, outputnode, _COEFFICIENTS + same("restored_file")),
        (mask, outputnode, _MASK),
    ])  # fmt: skip
    return workflow
