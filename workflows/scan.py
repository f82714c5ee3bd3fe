"""The whole workflow of one scan."""

from shard_nipype.arguments import public
from shard_nipype.interfaces.scan_outputs import ScanOutputs
from shard_nipype.pipeline import table
from shard_nipype.provenance import file_stamp
from shard_nipype.scan import Scan
from shard_nipype.settings import Settings
from shard_nipype.workflows.graph import Graph, Nodes, identity

# isort: split
from nipype.pipeline.engine import Workflow


@public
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
    given = {"images": "dwi_files", "drawn_mask": "mask_file", "mask_volume": "mask_volume"}
    inputnode = identity("inputnode", given.values())
    inputnode.inputs.dwi_files = list(map(str, scan.images))
    if scan.mask:
        inputnode.inputs.mask_file = str(scan.mask)
    graph = Graph(name, nodes)
    graph.sources |= {value: [(inputnode, field)] for value, field in given.items()}
    graph.add(
        [*table.correction(scan, settings), *table.result(scan, settings), *table.files(scan)]
    )
    graph.workflow.get_node("load").inputs.stamp = file_stamp(scan.files)
    outputnode = nodes.node("outputnode", ScanOutputs(prefix=scan.name))
    folders = "derivatives", "anatomy", "figures"
    graph.connect(outputnode, {name: graph.sources[name][0] for name in folders})
    return graph.workflow
