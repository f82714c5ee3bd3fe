"""The list of a scan's published files, and what they were made from."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

from shard_nipype.provenance import Fingerprint


@dataclass(frozen=True)
class Origin:
    """The data behind a result, as far as is needed to tell them from others of the same name."""

    folder: str  # of the first run
    dataset: str  # its `Name`, since containers mount every dataset at the same path
    runs: list[str]  # a digest of each image's file


@dataclass(frozen=True)
class Manifest:
    fingerprint: Fingerprint | None = None  # None while the files are being exchanged
    sizes: dict[str, int] = field(default_factory=dict)  # by path within the output folder
    origin: Origin | None = None  # unknown before release 0.3
    lent: tuple[str, ...] = ()  # `anat` files of an earlier result, which other scans still use

    def to_json(self) -> str:
        record = {
            "format_version": 1,
            "fingerprint": self.fingerprint and self.fingerprint.digest,
            "sizes": self.sizes,
            "numbers": self.fingerprint.numbers if self.fingerprint else (),
            "origin": self.origin and asdict(self.origin),
            "lent": self.lent,
        }
        return json.dumps(record, indent=1)


def manifest_path(out_dir: Path, name: str) -> Path:
    return out_dir / "logs" / "manifests" / f"{name}_manifest.json"


def read_manifest(path: Path) -> Manifest:
    """An empty one, if the file is missing or damaged."""
    try:
        record = json.loads(path.read_bytes())
        digest, sizes = record["fingerprint"], dict(record["sizes"])
        numbers, origin = tuple(map(float, record.get("numbers", ()))), record.get("origin")
        fingerprint = Fingerprint(digest, numbers) if digest else None
        lent = tuple(record.get("lent", ()))
        # The files listed get removed, so a damaged list must not reach beyond the scan's own.
        if all(f.startswith("sub-") and ".." not in Path(f).parts for f in (*sizes, *lent)):
            return Manifest(fingerprint, sizes, Origin(**origin) if origin else None, lent)
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        pass
    return Manifest()
