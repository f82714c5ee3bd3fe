"""What one space of the outputs needs beyond the final reconstruction."""

from shard_nipype.interfaces.measured import RestoreMeasured
from shard_nipype.interfaces.spaces import AlignAnatomy, FitOnGrid, IsotropicGrid
from shard_nipype.scan import Anatomy
from shard_nipype.workflows.nodes import Nodes, identity, same

# isort: split
from nipype.pipeline.engine import Workflow

FIT = (
    "poses_file",
    "weights_file",
    "patches_file",
    "mask_file",
    "gains_file",
    "coefficients_file",
    "restored_file",
)
# What it takes from the final reconstruction.
FINAL = (*FIT, "field_file", "eddy_file")
_RAW = ("acquisition_file", "in_file", "pixel_weights_file")
_OUTPUTS = ("grid_file", "alignment_file", "coefficients_file", "measured_file", "filled_file")


def init_space_wf(nodes: Nodes, anatomy: Anatomy | None = None) -> Workflow | None:
    """grid → fit, and the measured series on that grid; None where the settings need neither.

    The space is that of `anatomy`, or else the scan's own.

    Inputs
    ------
    acquisition_file, in_file, pixel_weights_file
        As an epoch takes them.
    unwarped_file, unwarped_weights_file
        The series that the final reconstruction was fitted to, and its pixel weights.
    poses_file, weights_file, patches_file, mask_file, gains_file, coefficients_file
    restored_file, field_file, eddy_file
        The final estimates.

    Outputs
    -------
    grid_file, coefficients_file
        Undefined on the acquired grid.
    alignment_file
        Undefined without `anatomy`.
    measured_file, filled_file
        Undefined where the series is the model.
    """
    settings, grid = nodes.settings, None
    inputnode = identity("inputnode", (*_RAW, "unwarped_file", "unwarped_weights_file", *FINAL))
    outputnode = identity("outputnode", _OUTPUTS)
    workflow = Workflow(name="anatomical_space" if anatomy else "own_space")
    if anatomy:
        align = AlignAnatomy(anat_file=str(anatomy.image), spacing=list(anatomy.spacing))
        grid = nodes.heavy("align", align)
        workflow.connect([
            (inputnode, grid, same("coefficients_file", "mask_file", "gains_file")),
            (grid, outputnode, same("alignment_file")),
        ])  # fmt: skip
    elif settings.native_resolution:
        grid = nodes.light("grid", IsotropicGrid(resolution=settings.native_resolution))
    if grid:
        fit = nodes.heavy("fit", FitOnGrid())
        unwarped = [("unwarped_file", "in_file"), ("unwarped_weights_file", "pixel_weights_file")]
        workflow.connect([
            (inputnode, grid, same("acquisition_file")),
            (inputnode, fit, unwarped + same("acquisition_file", *FIT)),
            (grid, fit, same("grid_file")),
            (grid, outputnode, same("grid_file")),
            (fit, outputnode, same("coefficients_file")),
        ])  # fmt: skip
    if settings.output_series == "measured":
        measured = nodes.heavy("measured", RestoreMeasured())
        workflow.connect([
            (inputnode, measured, same(*_RAW, *FINAL)),
            (measured, outputnode, [("out_file", "measured_file"), *same("filled_file")]),
        ])  # fmt: skip
        if grid:
            workflow.connect(grid, "grid_file", measured, "grid_file")
    return workflow if workflow.list_node_names() else None
