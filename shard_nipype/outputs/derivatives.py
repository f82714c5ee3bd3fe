"""Writing a corrected scan's files."""

from pathlib import Path

import numpy as np

from shard_nipype.io.text import write_json
from shard_nipype.io.tsv import Table, write_table
from shard_nipype.outputs.result import Result
from shard_nipype.outputs.sidecars import convergence, shard_basis
from shard_nipype.outputs.spaces import write_anatomical_space, write_own_space
from shard_nipype.outputs.tables import describe_columns, shots_table, write_release_files


def write_derivatives(result: Result, folder: Path) -> None:
    """All of a scan's derivatives but those of `write_signal`, into `folder`."""
    acquisition, scan, poses = result.acquisition, result.acquisition.scan, result.poses
    folder.mkdir(parents=True, exist_ok=True)
    stem = str(folder / scan.name)
    write_own_space(result, folder)
    if result.anat_grid:
        write_anatomical_space(result, folder)

    misaligned = np.isin(np.arange(len(scan.bvalues)), result.history.misaligned)
    filled: Table = {} if result.filled is None else {"filled_fraction": result.filled.round(5)}
    tables: dict[str, Table] = {
        "shots_timeseries": shots_table(acquisition, poses, result.weights, result.scanner.unit),
        "confounds_timeseries": result.confounds | filled | {"misaligned": misaligned.astype(int)},
        "image_qc": {name: [value] for name, value in result.quality.items()}
        | {"warnings": [" | ".join(result.warnings)]},
    }
    for name, table in tables.items():
        write_table(Path(f"{stem}_desc-{name}.tsv"), table)
        write_json(Path(f"{stem}_desc-{name}.json"), describe_columns(table))
    write_release_files(stem, acquisition, poses, result.weights.shots)
    write_json(Path(f"{stem}_desc-shard_convergence.json"), convergence(result))
    write_json(Path(f"{stem}_desc-shard_basis.json"), shard_basis(result))
