"""A scan's derivatives and figures, read back from the output folder."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from shard_nipype.finding import Finding
from shard_nipype.io.text import read_json
from shard_nipype.outputs.stored_tables import read_rows
from shard_nipype.scan import derivatives_folder

FIGURE_INDEX = "_desc-index_figures.json"


def findings_in(sidecar: dict[str, Any]) -> list[Finding]:
    """The first two releases kept only the sentences."""
    return list(map(Finding.of, sidecar.get("Findings", sidecar["Warnings"])))


@dataclass(frozen=True)
class StoredScan:
    out_dir: Path
    name: str
    subject: str
    session: str | None

    @property
    def figure_folder(self) -> Path:
        return self.out_dir / f"sub-{self.subject}" / "figures"

    def path(self, suffix: str) -> Path:
        return self.out_dir / derivatives_folder(self.subject, self.session) / (self.name + suffix)

    def sidecar(self) -> dict[str, Any]:
        return read_json(self.path("_desc-preproc_dwi.json"))

    def quality(self) -> dict[str, str]:
        return read_rows(self.path("_desc-image_qc.tsv"))[0]

    def quality_columns(self) -> dict[str, Any]:
        return read_json(self.path("_desc-image_qc.json"))

    def figure_index(self) -> dict[str, Any]:
        return read_json(self.figure_folder / (self.name + FIGURE_INDEX))
