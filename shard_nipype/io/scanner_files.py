"""The scanner's model as two JSON files: what scales the signal, and what displaces it."""

import json
from pathlib import Path

import numpy as np

from shard_nipype.errors import InputError
from shard_nipype.io.records import decode, encode, keys_of
from shard_nipype.io.text import read_json
from shard_nipype.scanner.term import Scanner, Term
from shard_nipype.scanner.terms import TERMS

_FORMER_KEYS = {"LastingShift": "LongTermShift", "LastingShape": "LongTermShape"}
_REMEDY = "Give the file that the step before this one wrote."


def write_scanner(folder: Path, scanner: Scanner) -> tuple[str, str]:
    """The files of the gains and of the fields."""
    gains, fields = folder / "gains.json", folder / "eddy.json"
    contents = {gains: {"Runs": scanner.runs.tolist()}, fields: {}}
    for term in scanner.terms:
        path = fields if term.displaces else gains
        contents[path] |= encode(term, path.with_suffix(""))
    for path, content in contents.items():
        path.write_text(json.dumps(content, allow_nan=False) + "\n")
    return str(gains), str(fields)


def read_gains(path: Path | str) -> Scanner:
    if "Runs" not in (content := read_json(Path(path))):
        raise InputError(path, "does not describe gains", _REMEDY)
    return Scanner(np.array(content["Runs"], float), read_terms(path))


def read_terms(path: Path | str) -> tuple[Term, ...]:
    stored = {_FORMER_KEYS.get(key, key): x for key, x in read_json(Path(path)).items()}
    if unknown := stored.keys() - {"Runs", *(key for kind in TERMS for key in keys_of(kind))}:
        raise InputError(path, f"has {min(unknown)!r:.40}, which is no term of a scanner", _REMEDY)
    terms = []
    for kind in TERMS:
        own = {key: stored.get(key) for key in keys_of(kind)}
        if any(value is not None for value in own.values()):
            terms.append(decode(own, kind, Path(path).parent))
    return tuple(terms)
