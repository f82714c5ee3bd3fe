"""Where results may go, and the files that make the folder a BIDS derivative dataset."""

import json
import os
from pathlib import Path

from shard_nipype import __version__
from shard_nipype.errors import InputError
from shard_nipype.io.names import fill_in, stem_of
from shard_nipype.outputs.origin import check_own_result
from shard_nipype.outputs.publish import atomic_write
from shard_nipype.scan import Scan
from shard_nipype.settings import Settings

PROGRAM = "shard-nipype"

_RESULTS = ("desc-preproc_", "desc-brain_", "desc-shard_", "dwiref.", "stat-", "space-", "from-")

# What BIDS has no rule for yet.
_IGNORED = (
    "*.html",
    "logs",
    "logs/",
    "figures",
    "figures/",
    "group_qc.*",
    "group_ratings*.tsv",
    "*_dwi.b",
    "*_desc-preproc_dwi.bval",
    "*_desc-preproc_dwi.bvec",
    "*_dwiref.*",
    "*_dwimap.*",
    "*_xfm.*",
    "*_mssh.*",
    "*_timeseries.*",
    "*_qc.*",
    "*_desc-shard_*",
    "*_desc-preproc_fieldmap.*",
)


def check_outside(folder: Path, bids_dir: Path, what: str) -> None:
    """Nothing may be written into the raw dataset, except into its `derivatives` folder."""
    folder, bids_dir = folder.resolve(), bids_dir.resolve()
    if folder.is_relative_to(bids_dir) and not folder.is_relative_to(bids_dir / "derivatives"):
        raise InputError(
            folder,
            f"{what} {'is' if folder == bids_dir else 'lies inside'} the input dataset",
            f"Choose a folder outside it, or one such as {bids_dir / 'derivatives' / 'shard'}.",
        )


def check_writable(folder: Path, what: str) -> None:
    existing = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise InputError(
            existing,
            f"{what} cannot be created, because this is not a folder",
            "Choose another path.",
        )
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(
            existing,
            f"{what} cannot be written",
            "Choose another, or check its permissions and how it is mounted.",
        )


def check_ours(out_dir: Path) -> None:
    """Other programs use the same file names, so their dataset would be overwritten."""
    description = out_dir / "dataset_description.json"
    if os.path.exists(description) and _generator(description) != PROGRAM:
        raise InputError(
            description,
            f"the output folder holds a dataset that {PROGRAM} did not make",
            f"Choose a folder of its own, such as {out_dir / 'shard'}.",
        )


def check_inputs_survive(scan: Scan, settings: Settings, out_dir: Path) -> None:
    folder = (out_dir / scan.folder).resolve()
    ours = tuple(f"{scan.name}_{tail}" for tail in _RESULTS)
    named = (fill_in(value, scan.name) for _, value in settings if isinstance(value, Path))
    anatomy = folder.with_name("anat") if scan.anatomy else None
    for file in (*scan.files, *named):
        place = file.parent.resolve()
        if (file.name.startswith(ours) and place == folder) or place == anatomy:
            remedy = "Copy it elsewhere, or choose another OUT_DIR."
            raise InputError(file, "the scan's result would replace this input", remedy)


def check_name_is_free(scan: Scan, out_dir: Path) -> None:
    """Refuses to replace the result of another input file that maps to the same scan name."""
    image, sidecar = (
        scan.runs[0].image,
        out_dir / scan.folder / f"{scan.name}_desc-preproc_dwi.json",
    )
    try:
        sources = [Path(source) for source in json.loads(sidecar.read_bytes())["Sources"]]
    except (OSError, ValueError, LookupError, TypeError):
        return
    if list(map(stem_of, sources)) != list(map(stem_of, scan.images)):
        others = ", ".join(source.name for source in sources)
        cause = f"its result would replace that of {others}, which is named {scan.name} too"
        raise InputError(image, cause, "Choose another OUT_DIR, or rename the file.")
    check_own_result(scan, out_dir)


def describe_dataset(out_dir: Path, bids_dir: Path | None, link: str = "raw") -> None:
    """Write the top-level files, keeping what the user has added. `link` names `bids_dir`."""
    path = out_dir / "dataset_description.json"
    earlier = json.loads(path.read_bytes()) if _generator(path) == PROGRAM else {}
    description = {
        "Name": "Diffusion MRI, corrected for motion by SHARD reconstruction",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        **earlier,
        "GeneratedBy": [
            {"Name": PROGRAM, "Version": __version__},
            *earlier.get("GeneratedBy", [])[1:],
        ],
    }
    links = earlier.get("DatasetLinks", {})
    if bids_dir and isinstance(links, dict) and str(links.get(link, "file:")).startswith("file:"):
        description["DatasetLinks"] = links | {link: bids_dir.as_uri()}
    if description != earlier:
        atomic_write(path, json.dumps(description, indent=2) + "\n")

    ignore = out_dir / ".bidsignore"
    lines = ignore.read_text(errors="replace").splitlines() if ignore.exists() else []
    if missing := [pattern for pattern in _IGNORED if pattern not in lines]:
        atomic_write(ignore, "\n".join(lines + missing) + "\n")


def _generator(description: Path) -> str | None:
    try:
        return json.loads(description.read_bytes())["GeneratedBy"][0]["Name"]
    except (OSError, ValueError, LookupError, TypeError):
        return None
