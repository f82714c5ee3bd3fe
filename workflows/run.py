"""What is done to each run as it was acquired, before anything is interpolated."""

import math

from shard_nipype.interfaces.denoise import Denoise
from shard_nipype.interfaces.gibbs import Degibbs
from shard_nipype.interfaces.noise import MeasureNoise
from shard_nipype.scan import Run
from shard_nipype.settings import Settings

# isort: split
from nipype.interfaces.utility import IdentityInterface, Merge
from nipype.pipeline.engine import Node, Workflow

_PROCESS_GB = 0.3  # Python with its libraries


def init_run_wf(
    run: Run, settings: Settings, *, threads: int = 1, name: str = "preprocess"
) -> Workflow:
    """Measure a run's noise, and denoise and unring its slices as far as `settings` ask.

    Parameters
    ----------
    run
        The run, for its name and size. Its files are not read.
    settings
        `denoise_method`, `denoise_patch`, `noise_floor` and `unringing_method` apply.
    threads
        The number of threads for each step.
    name
        The workflow's name.

    Inputs
    ------
    in_file
        The run as a NIfTI.
    phase_file
        Its phase, likewise. Optional.

    Outputs
    -------
    out_file
        The run after all steps: `in_file` itself where none changed it.
    denoised_file, noise_file
        The run after MP-PCA, and the noise level σ that it found. Undefined without it.
    record_file
        The record of the noise, for `FindStart`.
    report_files
        A JSON file for each step that ran. Denoising gives `Denoising` and `NoiseFloor`, and
        unringing gives `Unringing`. Each gives `Warnings`, `Assumptions` and `Figures`.
    """
    inputnode = Node(
        IdentityInterface(["in_file", "phase_file"], mandatory_inputs=False),
        name="inputnode",
    )
    outputnode = Node(
        IdentityInterface(
            ["out_file", "denoised_file", "noise_file", "record_file", "report_files"],
            mandatory_inputs=False,
        ),
        name="outputnode",
    )
    shared = {
        "slice_axis": "ijk"[run.slice_axis],
        "interpolation": "auto",
        "label": run.image.name,
        "num_threads": threads,
    }
    # The input is mapped and read once; the output's pages stay until they are written.
    series_gb = 4 * math.prod(run.shape) * len(run.volumes) / 2**30
    needs = {"mem_gb": _PROCESS_GB + series_gb, "n_procs": threads}
    noise = Node(MeasureNoise(settings=settings, **shared), name="noise", **needs)
    denoise = Node(
        Denoise(patch_size=settings.denoise_patch, noise_floor=settings.noise_floor, **shared),
        name="denoise",
        **needs,
    )
    method = "auto" if settings.unringing_method == "auto" else "kellner"
    degibbs = Node(Degibbs(method=method, **shared), name="degibbs", **needs)
    reports = Node(Merge(3), name="reports", run_without_submitting=True)

    denoising, unringing = settings.denoise_method == "mppca", settings.unrings_slices
    denoised = denoise if denoising else noise
    last = degibbs if unringing else denoised
    raw = [("in_file", "in_file"), ("phase_file", "phase_file")]

    workflow = Workflow(name=name)
    workflow.connect([
        (inputnode, noise, raw),
        (noise, outputnode, [("record_file", "record_file")]),
        (noise, reports, [("report_file", "in1")]),
        *denoising * [
            (inputnode, denoise, raw),
            (denoise, outputnode, [("out_file", "denoised_file"), ("noise_file", "noise_file")]),
            (denoise, reports, [("report_file", "in2")]),
        ],
        *unringing * [
            (inputnode, degibbs, [("in_file", "raw_file")]),
            (denoised, degibbs, [("out_file", "in_file")]),
            (degibbs, reports, [("report_file", "in3")]),
        ],
        (reports, outputnode, [("out", "report_files")]),
        (last, outputnode, [("out_file", "out_file")]),
    ])  # fmt: skip
    return workflow
