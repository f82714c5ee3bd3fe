"""The whole workflow of one scan."""

from itertools import pairwise

from shard_nipype.interfaces.field import EstimateField
from shard_nipype.interfaces.figures import Figures
from shard_nipype.interfaces.import_field import ImportField
from shard_nipype.interfaces.loading import LoadScan
from shard_nipype.interfaces.metrics import MotionMetrics
from shard_nipype.interfaces.results import Assess, ScanOutputs, WriteDerivatives
from shard_nipype.interfaces.signal import MeasureSignal
from shard_nipype.interfaces.start import FindStart
from shard_nipype.provenance import file_stamp
from shard_nipype.scan import MeasuredField, Scan
from shard_nipype.settings import Settings
from shard_nipype.workflows.epoch import ESTIMATES, init_epoch_wf, init_final_wf
from shard_nipype.workflows.nodes import Nodes, identity, same
from shard_nipype.workflows.run import init_run_wf
from shard_nipype.workflows.space import FINAL, FIT, init_space_wf

# isort: split
from nipype.interfaces.utility import Merge
from nipype.pipeline.engine import Node, Workflow


def init_scan_wf(
    scan: Scan, settings: Settings, *, threads: int = 1, name: str = "scan_wf"
) -> Workflow:
    """Build the workflow that corrects one scan, from loading it to its derivatives and figures.

    The workflow writes only into its work folder.

    Parameters
    ----------
    scan : Scan
        A scan from `plan_dataset` or `plan_files`.
    settings : Settings
        The settings with which that scan was planned.
    threads : int
        The number of threads for each of the larger steps.
    name : str
        The workflow's name.

    Returns
    -------
    nipype.Workflow
        Its `inputnode` and `outputnode` have the fields below.

    Inputs
    ------
    dwi_files
        Each run's series. They are set to the scan's own; connect a node of yours to give others
        with the same grid and volumes.
    mask_file
        A brain mask that was drawn on the acquired images. It is set to the scan's own, if any.
    mask_volume
        Optional: the volume on which a mask of yours was drawn.

    Outputs
    -------
    dwi_file, bval_file, bvec_file, sidecar_file, mask_file, reference_file, field_file
        The corrected series with its gradients and sidecar, the brain mask, the reference image
        and the B0 field in Hz. `field_file` is undefined without a field.
    coefficients_file, basis_file, shots_file, confounds_file, qc_file, cnr_file
        The model, the tables, and the maps of contrast to noise.
    derivatives, figures
        The folders of all the scan's files, and of the pictures for its page.
    anat_dwi_file, anatomy
        With an anatomical space: the series there, and the folder of the session's `anat` files.
    """
    nodes = Nodes.of(scan, settings, threads)
    inputnode = identity("inputnode", ["dwi_files", "mask_file", "mask_volume"])
    inputnode.inputs.dwi_files = [str(run.image) for run in scan.runs]
    if scan.mask:
        inputnode.inputs.mask_file = str(scan.mask)
    load = nodes.heavy("load", LoadScan(scan=scan, stamp=file_stamp(scan.files)))
    preprocess = _init_preprocess_wf(scan, settings, threads)
    start = nodes.heavy("start", FindStart())
    with_field, mem_gb = scan.field is not None, nodes.mem_gb
    epochs = [
        init_epoch_wf(settings, index, with_field=with_field, threads=threads, mem_gb=mem_gb)
        for index in range(len(settings.method.schedule))
    ]
    final = init_final_wf(settings, threads=threads, mem_gb=mem_gb)
    metrics = nodes.light("metrics", MotionMetrics())
    assess = nodes.heavy("assess", Assess())
    signal = nodes.heavy("signal", MeasureSignal())
    derivatives = nodes.heavy("derivatives", WriteDerivatives())
    figures = nodes.heavy("figures", Figures())
    outputnode = nodes.light("outputnode", ScanOutputs(prefix=scan.name))

    workflow, into, out_of = Workflow(name=name), {"target": "inputnode"}, {"source": "outputnode"}
    series = [("out_file", "in_file"), *same("acquisition_file")]
    pixel_weights = same("pixel_weights_file")
    first_poses = start
    if isinstance(scan.field, MeasuredField):
        field = nodes.light("field", ImportField())
        workflow.connect(start, "acquisition_file", field, "acquisition_file")
    elif scan.field:
        first_poses = field = nodes.heavy("field", EstimateField())
        workflow.connect([
            (start, field, series + same("poses_file", "mask_file", "gains_file")),
            (load, field, pixel_weights),
        ])  # fmt: skip
    if scan.field:
        workflow.connect(field, "field_file", epochs[0], "inputnode.field_file")
    for stage in (*epochs, final):
        workflow.connect([
            (inputnode, stage, [("mask_file", "inputnode.drawn_mask_file")]),
            (load, stage, same("pixel_weights_file", **into)),
            (start, stage, [("out_file", "inputnode.in_file"), *same("acquisition_file", **into)]),
        ])  # fmt: skip
    for earlier, later in pairwise((*epochs, final)):
        workflow.connect([(earlier, later, same(*ESTIMATES, **out_of, **into))])
    details = "patches_file", "measurements_file"  # that only the checks read
    result = same(*(x for x in ESTIMATES if x not in details), **out_of)
    own = init_space_wf(nodes)
    anatomical = init_space_wf(nodes, scan.anatomy) if scan.anatomy else None
    for space, prefix in ((own, ""), (anatomical, "anat_")):
        if space is None:
            continue
        unwarped = [
            ("unwarp.out_file", "inputnode.unwarped_file"),
            ("unwarp.pixel_weights_file", "inputnode.unwarped_weights_file"),
        ]
        found = {"grid": "grid", "coefficients": "fit", "measured": "measured"}.items()
        workflow.connect([
            (load, space, same("pixel_weights_file", **into)),
            (start, space, [("out_file", "inputnode.in_file"), *same("acquisition_file", **into)]),
            (final, space, unwarped + same(*FINAL, **out_of, **into)),
            (space, derivatives, [(f"outputnode.{x}_file", f"{prefix}{y}_file") for x, y in found]),
        ])  # fmt: skip
    if own:
        workflow.connect([
            (own, derivatives, same("filled_file", **out_of)),
            (own, signal, same("measured_file", **out_of)),
            (own, figures, same("measured_file", **out_of)),
        ])  # fmt: skip
    if anatomical:
        workflow.connect([(anatomical, derivatives, same("alignment_file", **out_of))])
    workflow.connect([
        (inputnode, load, [("dwi_files", "in_files")]),
        (load, preprocess, same("out_files", "phase_files", **into)),

        (inputnode, start, [("mask_file", "drawn_mask_file"), *same("mask_volume")]),
        (load, start, same("scan_file")),
        (preprocess, start, [("outputnode.out_files", "in_file")]),
        (preprocess, start, [("outputnode.record_files", "noise_file")]),

        (start, epochs[0], same("mask_file", "gains_file", **into)),
        (first_poses, epochs[0], same("poses_file", **into)),

        (start, metrics, same("acquisition_file")),
        (final, metrics, same("poses_file", "weights_file", **out_of)),

        (load, assess, pixel_weights),
        (start, assess, series),
        (final, assess, result + same(*details, **out_of)),

        (load, signal, [("out_files", "raw_files")]),
        (final, signal, same("acquisition_file", source="restore")),
        (final, signal, same(*FIT, **out_of) + same("pixel_weights_file", source="unwarp")),
        (final, signal, [("unwarp.out_file", "in_file")]),

        (signal, derivatives, same("signal_file", "cnr_file")),
        (start, derivatives, same("acquisition_file")),
        (final, derivatives, result + same("restored_file", **out_of)),
        (final, derivatives, same("report_file", source="restore")),
        (preprocess, derivatives, same("report_files", **out_of)),
        (metrics, derivatives, same("metrics_file", "confounds_file")),
        (assess, derivatives, same("assessment_file")),

        (load, figures, [("out_files", "raw_files")]),
        (preprocess, figures, same("denoised_files", "noise_files", **out_of)),
        (final, figures, same("acquisition_file", source="restore")),
        (final, figures, same("gains_file", **out_of)),
        (final, figures, [("outputnode.restored_file", "coefficients_file")]),
        (assess, figures, same("encodings_file")),
        (derivatives, figures, same("derivatives")),

        (derivatives, outputnode, same("derivatives", "anatomy")),
        (figures, outputnode, same("figures")),
    ])  # fmt: skip
    return workflow


def _init_preprocess_wf(scan: Scan, settings: Settings, threads: int) -> Workflow:
    """`init_run_wf` for each run, from lists of files to lists of files."""
    inputnode = identity("inputnode", ["out_files", "phase_files"])
    outputs = {f"{name}_files": f"{name}_file" for name in ("out", "denoised", "noise", "record")}
    outputs["report_files"] = "report_files"
    outputnode, workflow = identity("outputnode", outputs), Workflow(name="preprocess")
    lists = {
        name: Node(Merge(len(scan.runs), no_flatten=True), name=name, run_without_submitting=True)
        for name in outputs
    }
    for index, run in enumerate(scan.runs):
        steps = init_run_wf(run, settings, threads=threads, name=f"run_{index + 1}")
        own = [
            (("out_files", _item, index), "inputnode.in_file"),
        ]
        if run.phase:
            place = sum(bool(other.phase) for other in scan.runs[:index])
            own.append((("phase_files", _item, place), "inputnode.phase_file"))
        workflow.connect([(inputnode, steps, own)])
        for name, output in outputs.items():
            workflow.connect(steps, f"outputnode.{output}", lists[name], f"in{index + 1}")
    workflow.connect([(node, outputnode, [("out", name)]) for name, node in lists.items()])
    return workflow


def _item(items: list, index: int) -> str:
    return items[index]
