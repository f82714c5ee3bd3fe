"""Correcting whole simulated scans, and reading their derivatives."""

import csv
import json
import shutil
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np

from shard_nipype.io.config import load_settings
from shard_nipype.pipeline.arrays import correct_in_memory
from shard_nipype.pipeline.table import files
from shard_nipype.planning.plan import plan_dataset
from shard_nipype.simulation.dataset import Simulation, simulate_dataset
from shard_nipype.simulation.score import score
from shard_nipype.workflows.scan import init_scan_wf

MICRO = Simulation(protocol="micro")
SHORT = {"epochs": [{"level": "volume", "fwhm": 3, "lmax": 0}, {"fwhm": 2, "lmax": 2}]}


def correct(bids, out, *, threads=1, participants=(), in_memory=False, **settings):
    """Corrects each scan without preprocessing, and returns the stems of their derivatives.

    `in_memory` takes a third less time than the workflow. It is for scans whose kind another test
    already passes through the workflow's files.
    """
    settings = load_settings(**{"denoise_method": "none", "unringing_method": "none"} | settings)
    plan = plan_dataset(bids, settings, participants=participants)
    assert not plan.refused
    for scan in plan.scans:
        (work := out / "work" / scan.name).mkdir(parents=True)
        derivatives = (_in_memory if in_memory else _by_workflow)(scan, settings, threads, work)
        shutil.copytree(derivatives, out / scan.folder, dirs_exist_ok=True)
    shutil.rmtree(out / "work")
    return [out / scan.folder / scan.name for scan in plan.scans]


def _by_workflow(scan, settings, threads, work):
    workflow = init_scan_wf(scan, settings, threads=threads)
    workflow.base_dir = str(work)
    workflow.config["execution"].update(crashdump_dir=str(work), create_report=False)
    (last,) = (node for node in workflow.run() if node.name == "outputnode")
    return last.result.outputs.derivatives


def _in_memory(scan, settings, threads, work):
    writing = [replace(step, options={**step.options, "folder": work}) for step in files(scan)]
    found = correct_in_memory(scan, settings, threads, keep=["derivatives"], then=writing)
    return found["derivatives"]


def simulate(folder, spec=MICRO, **changes):
    simulate_dataset(folder, replace(spec, **changes))
    return folder


def scored(case, label="out", **settings):
    (stem,) = correct(case / "bids", case / label, **settings)
    return stem, score(case, case / label)


def image(stem, name="desc-preproc_dwi"):
    return nib.load(f"{stem}_{name}.nii.gz")


def sidecar(stem):
    return json.loads(Path(f"{stem}_desc-preproc_dwi.json").read_text())


def table(stem, name="shots_timeseries"):
    with open(f"{stem}_desc-{name}.tsv") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def numbers(rows, *names):
    return np.array([[float(row[name]) for name in names] for row in rows])


def twists(stem):
    return numbers(table(stem), "t_x", "t_y", "t_z", "r_x", "r_y", "r_z")


def rewrite(case, change):
    (path,) = case.glob("bids/sub-01/dwi/*.nii.gz")
    old = nib.load(path)
    nib.save(nib.Nifti1Image(np.float32(change(old.get_fdata())), old.affine), path)


def relative_difference(one, other, inside=True):
    return np.sqrt(np.mean(((one - other) * inside) ** 2) / np.mean((other * inside) ** 2))
