"""Which scans were acquired or processed unlike the rest."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

from shard_nipype.provenance import digest
from shard_nipype.settings import PRESETS

Protocol = dict[str, tuple[Any, ...]]

# Measurements that jitter between scans. Counts and names must be equal.
_APPROXIMATE = {"b-values", "voxel size (mm)", "echo time (s)", "TR (s)", "readout time (s)"}
TOLERANCE = 0.02


def protocol_of(sidecar: dict[str, Any]) -> Protocol:
    """A scan's features by name.

    What depends on how the head moved, such as the number of epochs that ran, is left out.
    """
    steps, acquisition = sidecar["Steps"], sidecar.get("Acquisition", {})
    features = {
        "b-values": [round(bvalue) for bvalue in sidecar["Shells"]],
        "volumes per shell": sidecar["VolumesPerShell"],
        "voxel size (mm)": sidecar["VoxelSize"],
        "matrix": acquisition.get("Matrix"),
        "slices per shot": sidecar["SlicesPerShot"],
        "runs": len(sidecar["RunGains"]),
        "echo time (s)": acquisition.get("EchoTime"),
        "TR (s)": acquisition.get("RepetitionTime"),
        "phase encoding": acquisition.get("PhaseEncoding"),
        "readout time (s)": acquisition.get("TotalReadoutTime"),
        "denoising": steps["Denoising"]
        + ", in the fit" * (steps.get("Denoiser") == "reconstruction"),
        "Gibbs removal": "yes" if steps["Unringing"] else "no",
        "B0 field": steps["Field"],
        "motion correction": "per shot" if steps["SliceLevel"] else "per volume",
        "SH orders": sidecar["Orders"],
        "output series": sidecar.get("Series", "model"),
        "output resolution (mm)": sidecar["Settings"].get("output_resolution") or "as acquired",
        "preset": sidecar["Settings"]["preset"],
        "changes to the preset": _method_changes(sidecar["Settings"]) or "none",
        "version": sidecar["PipelineVersions"].get("shard-nipype"),
    }
    if "BValueRanges" in sidecar:
        # Nodes are the pipeline's choice, and jitter in the table can change them.
        features["b-values"] = [round(sidecar["Shells"][index]) for index in (0, -1)]
        features["volumes per shell"] = f"{sum(sidecar['VolumesPerShell'])} without shells"
        features["SH orders"] = max(sidecar["Orders"])
    return {
        name: tuple(value) if isinstance(value, list) else (value,)
        for name, value in features.items()
        if value is not None
    }


def _method_changes(settings: dict[str, Any]) -> list[str]:
    """The settings of the method that differ from the preset's."""
    preset = PRESETS[settings["preset"]]["method"].model_dump(mode="json")
    return [
        f"{name} {digest(value)[:6]}" if isinstance(value, list | dict) else f"{name} = {value}"
        for name, value in settings["method"].items()
        if value != preset.get(name, value)
    ]


def compare_protocols(protocols: Sequence[Protocol]) -> tuple[dict[str, str], list[list[str]]]:
    """Each feature's commonest value, and how each protocol differs from those."""
    usual = {}
    differences: list[list[str]] = [[] for _ in protocols]
    for name in dict.fromkeys(name for protocol in protocols for name in protocol):
        common = _commonest(name, [protocol[name] for protocol in protocols if name in protocol])
        usual[name] = _text(common)
        for protocol, found in zip(protocols, differences, strict=True):
            if name in protocol and not _alike(name, protocol[name], common):
                found.append(f"{name}: {_text(protocol[name])}")
    return usual, differences


def _commonest(name: str, values: list[tuple[Any, ...]]) -> tuple[Any, ...]:
    counts = Counter(values)

    def support(value: tuple[Any, ...]) -> tuple[int, int]:
        return sum(counts[other] for other in counts if _alike(name, value, other)), counts[value]

    return max(counts, key=support)


def _alike(name: str, first: tuple[Any, ...], second: tuple[Any, ...]) -> bool:
    if name not in _APPROXIMATE or len(first) != len(second):
        return first == second
    return all(math.isclose(a, b, rel_tol=TOLERANCE) for a, b in zip(first, second, strict=True))


def _text(values: tuple[Any, ...]) -> str:
    texts = (f"{value:.4g}" if isinstance(value, float) else str(value) for value in values)
    return ", ".join(texts) or "unknown"
