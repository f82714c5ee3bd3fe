"""Made-up results for the reports' tests: an analytic head, whose sides can be told apart."""

import json
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from shard_nipype.outputs.status import Status, write_status
from shard_nipype.reports.figures import write_figures
from shard_nipype.scan import Encoding, Run, Scan, Shell
from shard_nipype.settings import Settings

STEPS = {
    "Denoising": "none",
    "Unringing": False,
    "Field": "none",
    "FieldRefined": False,
    "EddyCurrents": False,
    "LocalOutliers": False,
    "SliceLevel": True,
    "Motion": "estimated",
    "Weights": "estimated",
    "Mask": "data",
    "Regulariser": "learnt",
    "TemporalFilter": "smoother",
    "Epochs": 2,
}
QUALITY = {
    "translation_metric": 0.02,
    "rotation_metric": 1e-5,
    "outlier_ratio": 0.05,
    "mean_fd": 0.4,
    "max_fd": 2.5,
    "snr_b0": 30,
    "num_volumes": 14,
    "brain_volume_ml": 900,
    "num_warnings": 0,
    "warnings": "n/a",
}
BVALUES = (0,) * 2 + (1000,) * 12
DROPOUT_VOLUME = 5


def sidecar(*, steps=None, **changes):
    return {
        "Sources": ["bids:raw:sub-01/dwi/sub-01_dwi.nii.gz"],
        "Warnings": [],
        "Assumptions": [],
        "Shells": [0, 1000],
        "Orders": [0, 2],
        "VolumesPerShell": [2, 12],
        "VoxelSize": [2.0, 2.0, 2.0],
        "SlicesPerShot": 1,
        "RunGains": [1.0],
        "Steps": STEPS | (steps or {}),
        "Settings": Settings().model_dump(mode="json"),
        "PipelineVersions": {"shard-nipype": "1.2.3"},
    } | changes


def make_run(
    bvalues=BVALUES, *, shape=(20, 24, 16), spacing=(8, 8, 10), layout="RAS", tilt=0, slice_axis=2
):
    """A run centred on the origin. `shape` and `spacing` are along R, A and S."""
    affine = nib.affines.from_matvec(np.diag(spacing), -np.multiply(spacing, np.add(shape, -1)) / 2)
    turn = nib.eulerangles.euler2mat(x=np.radians(tilt))
    image = nib.Nifti1Image(np.zeros(shape, np.uint8), nib.affines.from_matvec(turn) @ affine)
    ornt = nib.orientations.axcodes2ornt
    image = image.as_reoriented(nib.orientations.ornt_transform(ornt("RAS"), ornt(layout)))
    directions = np.random.default_rng(0).normal(size=(len(bvalues), 3))
    directions *= (np.array(bvalues) > 0)[:, None] / np.linalg.norm(directions, axis=1)[:, None]
    return Run(
        image=Path("dwi.nii"),
        shape=image.shape,
        affine=tuple(map(tuple, image.affine)),
        volumes=tuple(range(len(bvalues))),
        bvalues=tuple(bvalues),
        directions=tuple(map(tuple, directions)),
        encodings=(Encoding(1, -1, 0.05),) * len(bvalues),
        slice_axis=slice_axis,
        shots=tuple((index,) for index in range(image.shape[slice_axis])),
        timed=True,
        thickness=float(spacing[2]),
    )


def world(run):
    """(3, slice, row, column): each voxel's position."""
    voxels = np.moveaxis(np.indices(run.stack_shape)[::-1], 0, -1)
    return np.moveaxis(nib.affines.apply_affine(run.stack_affine, voxels), -1, 0)


def radius(run):
    return np.linalg.norm(world(run).T / (60, 75, 55), axis=-1).T


def head(run):
    """A series that brightens to the right, front and top, with fibres that run left to right."""
    x, y, z = world(run)
    density = (1000 + 5 * x + 3 * y + 4 * z) / (1 + np.exp(8 * (radius(run) - 1.1)))
    diffusivity = 0.3e-3 + 1.4e-3 * np.array(run.directions)[:, 0] ** 2
    decay = np.exp(-np.array(run.bvalues) * diffusivity).astype(np.float32)
    return decay[:, None, None, None] * density.astype(np.float32, order="C")


@dataclass
class MadeUp:
    scan: Scan
    folder: object
    raw: list
    corrected: np.ndarray

    def draw(self, out_dir, **extras):
        folder = out_dir / f"sub-{self.scan.subject}" / "figures"
        affine = self.scan.runs[0].stack_affine
        write_figures(
            folder,
            self.scan,
            self.folder,
            self.raw,
            lambda view: view.sample(self.corrected, affine),
            **extras,
        )
        return folder


def write_tsv(path, rows):
    lines = [rows[0].keys(), *(row.values() for row in rows)]
    path.write_text("".join("\t".join(map(str, line)) + "\n" for line in lines), encoding="utf-8")


def write_summary(out_dir, subject, session=None, *, quality=None, **changes):
    """All that the group level reads. Returns the scan's name, subject and session."""
    entities = [f"sub-{subject}", *([f"ses-{session}"] if session else [])]
    name, folder = "_".join(entities), out_dir.joinpath(*entities, "dwi")
    folder.mkdir(parents=True, exist_ok=True)
    row = QUALITY | (quality or {})
    write_tsv(folder / f"{name}_desc-image_qc.tsv", [row])
    described = {key: {"Description": f"About {key}."} for key in row}
    (folder / f"{name}_desc-image_qc.json").write_text(json.dumps(described))
    (folder / f"{name}_desc-preproc_dwi.json").write_text(json.dumps(sidecar(**changes)))
    write_status(out_dir, Status(name, subject, session, "done", command="shard-bids in out"))
    return name, subject, session


def write_result(out_dir, runs=None, *, subject="01", session=None, gains=(1.0,), **changes):
    """A corrected scan with one dropout, but for its figures."""
    runs = runs or [make_run()]
    bvalues = np.concatenate([run.bvalues for run in runs])
    levels, shell_of_volume, counts = np.unique(bvalues, return_inverse=True, return_counts=True)
    changes |= {"Shells": levels.tolist(), "VolumesPerShell": counts.tolist()}
    changes |= {"Orders": [2 * bool(level) for level in levels], "RunGains": list(gains)}
    name, _, _ = write_summary(out_dir, subject, session, **changes)
    shells = tuple(Shell(float(b), 0, int(count)) for b, count in zip(levels, counts, strict=True))
    scan = Scan(name, subject, session, tuple(runs), shells, tuple(shell_of_volume))
    prefix, first = out_dir / scan.folder / name, runs[0]

    whole = Run(**vars(first) | {"bvalues": bvalues, "directions": scan.directions})
    corrected = head(whole)
    raw = [head(run) / np.float32(gain) for run, gain in zip(runs, gains, strict=True)]
    raw[0][DROPOUT_VOLUME : DROPOUT_VOLUME + 1, first.stack_shape[0] // 2] *= 0.1
    for suffix, image in (
        ("desc-brain_mask", radius(first) < 1),
        ("dwiref", corrected[0]),
        ("desc-preproc_fieldmap", world(first)[1]),
    ):
        data = first.to_file_order(image.astype(np.float32))
        nib.save(nib.Nifti1Image(data, np.array(first.affine)), f"{prefix}_{suffix}.nii.gz")
    np.savetxt(f"{prefix}_desc-preproc_dwi.b", np.column_stack([scan.directions, bvalues]))
    write_tsv(prefix.with_name(f"{name}_desc-shots_timeseries.tsv"), list(_shots(runs)))
    epoch = {"Residual": 0.03, "TranslationChange": 0.2, "RotationChange": 0.3, "OutlierRatio": 0.1}
    mixture = {"Means": [np.log(10), np.log(50)], "Sigmas": [0.1, 0.3], "Shares": [0.99, 0.01]}
    convergence = {
        "Epochs": [epoch | {"Level": level} for level in ("volume", "shot")],
        "Mixtures": [mixture | {"Shell": float(b)} if b else None for b in levels],
    }
    prefix.with_name(f"{name}_desc-shard_convergence.json").write_text(json.dumps(convergence))
    return MadeUp(scan, prefix.parent, raw, corrected)


def _shots(runs):
    random = np.random.default_rng(0)
    pose = np.zeros(6)
    names = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
    volumes = [(index, run, b) for index, run in enumerate(runs) for b in run.bvalues]
    for volume, (index, run, bvalue) in enumerate(volumes):
        for (position,) in run.shots:
            pose += random.normal(size=6) * np.repeat([0.05, 0.001], 3)
            dropped = (volume, position) == (DROPOUT_VOLUME, len(run.shots) // 2)
            residual = (50 if dropped else 10) * random.lognormal(0, 0.1)
            yield {
                "volume": volume,
                "slices": position,
                "weight": int(not dropped),
                "run": index,
                "bval": bvalue,
                "residual": residual if position else "n/a",
            } | dict(zip(names, pose, strict=True))


def write_cohort(out_dir, size):
    """Scans whose motion spans several decades. Returns what the group level expects."""
    random = np.random.default_rng(1)
    expected = []
    for index in range(size):
        translation, rotation, outliers = np.exp(random.normal() + 0.6 * random.normal(size=3))
        quality = {
            "translation_metric": 0.02 * translation,
            "rotation_metric": 1e-5 * rotation,
            "outlier_ratio": 0.5 * outliers / (outliers + 4),
            "mean_fd": 0.4 * translation**0.5,
            "expected_error_percent": 2 + outliers**0.5 / 4,
            "mean_fa": 0.25 - 0.005 * translation**0.5 + 0.005 * np.sin(index),
            "mean_md": 1 + 0.02 * np.cos(2 * index),
            "verdict": "pass",
        }
        expected.append(write_summary(out_dir, f"{index + 1:03d}", quality=quality))
    return expected
