"""Which slices were excited together, in what order, and how thick they are."""

from pathlib import Path

import numpy as np

from shard_nipype.errors import InputError
from shard_nipype.finding import Finding
from shard_nipype.io.findings import Findings
from shard_nipype.io.headers import Header
from shard_nipype.io.sidecars import Sidecar
from shard_nipype.io.text import read_rows, read_vector
from shard_nipype.planning import protocol
from shard_nipype.settings import Settings

Shots = tuple[tuple[int, ...], ...]

SAME_SHOT_SECONDS = 0.006  # scanners stamp times in steps of 2.5 ms
_THICKNESS_RANGE = (0.1, 6.0)  # in slice spacings
_ORDER_REMEDY = "If you know the slice order, give it with --slice-order."


def find_slice_axis(header: Header, sidecar: Sidecar, findings: Findings) -> int:
    if stated := sidecar.axis("SliceEncodingDirection"):
        return stated[0]
    axis = header.nifti.get_dim_info()[2]
    if axis in (None, 2):
        return 2
    findings.assumptions.append(
        f"{header.path.name}: the slices lie along {'ijk'[axis]}, as its NIfTI header says."
    )
    return axis


def multiband_groups(slices: int, multiband: int) -> Shots:
    """
    >>> multiband_groups(6, 2)
    ((0, 3), (1, 4), (2, 5))
    """
    count = slices // multiband
    return tuple(tuple(range(first, slices, count)) for first in range(count))


def ordered(groups: Shots, order: tuple[int, int] | str) -> Shots:
    """Groups in time order. With a factor and a shift, pass k starts at k·shift mod factor.

    >>> ordered(multiband_groups(5, 1), (3, 2))
    ((0,), (3,), (2,), (1,), (4,))
    """
    if isinstance(order, str):
        return {
            "ascending": groups,
            "descending": groups[::-1],
            "interleaved": groups[::2] + groups[1::2],
            "interleaved-odd": groups[1::2] + groups[::2],
        }[order]
    factor, shift = order
    return tuple(sorted(groups, key=lambda group: group[0] * pow(shift, -1, factor) % factor))


def read_slspec(path: Path, slices: int) -> Shots:
    """FSL's format: a row of slice indices, from 0, for each shot in time order."""
    rows = read_rows(path)
    if len(rows) == 1:
        rows = [[index] for index in rows[0]]
    indices = sorted(index for row in rows for index in row)
    if indices == list(range(slices)):
        return tuple(tuple(sorted(map(int, row))) for row in rows)
    if indices == list(range(1, slices + 1)):
        cause = "counts slices from 1"
    elif any(index % 1 or index > 10 * slices for index in indices):
        cause = "holds times, not slice indices"
    else:
        cause = f"has {len(indices)} indices, not each of the image's {slices} slices once"
    raise InputError(
        path,
        cause,
        "Write one row for each shot, in the order of acquisition, with its slice indices counted "
        "from 0.",
    )


def find_shots(
    header: Header, axis: int, sidecar: Sidecar, settings: Settings, findings: Findings
) -> tuple[Shots, bool]:
    """The shots, and whether they are in time order. Options come first, then the sidecar."""
    name, slices, order = header.path.name, header.grid[axis], settings.slice_order
    multiband = _stated_multiband(sidecar, settings, findings)
    if order is not None and sidecar.get("SliceTiming"):
        findings.assumptions.append(f"{name}: --slice-order overrides SliceTiming.")
    if isinstance(order, Path):
        return _slspec_shots(order, slices, settings.multiband), True

    timed, fault = None, "there is no SliceTiming"
    if "slicetiming" in settings.ignore:
        fault = ""
    else:
        try:
            timed = _timed_shots(sidecar, slices, multiband)
        except InputError as error:
            fault = error.cause
    if order is None and timed is not None:
        if settings.protocol == "dhcp" and timed != _dhcp_shots(header, axis, protocol.MULTIBAND):
            findings.assumptions.append(
                f"{name}: SliceTiming overrides the dhcp preset's multiband factor and slice order."
            )
        return timed, True

    multiband = multiband or (max(map(len, timed)) if timed else None)
    if settings.protocol == "dhcp":
        multiband = _dhcp_multiband(name, multiband, settings, findings)
    if order is None and settings.protocol != "dhcp":
        return _untimed_shots(name, slices, multiband or 1, fault, findings), False
    if multiband is None:
        findings.warn(
            "multiband-assumed",
            "check",
            f"{name} states no multiband factor, and is taken to be single band. If it is "
            "multiband, give --multiband.",
        )
        multiband = 1
    if slices % multiband or slices == multiband:
        cause = (
            f"its {slices} slices cannot be divided into equal shots at multiband factor "
            f"{multiband}"
        )
        raise InputError(
            header.path,
            cause,
            "Check --multiband, or list the shots in an FSL slspec file and give that as "
            "--slice-order.",
        )
    if order is not None:
        return ordered(multiband_groups(slices, multiband), order), True
    if fault and sidecar.get("SliceTiming"):
        findings.warn(
            "preset-slice-order",
            "note",
            f"{name}: {fault}, so the dhcp preset's slice order is used instead. Check the "
            "sidecar.",
        )
    findings.assumptions.append(f"{name}: the dhcp preset sets the slice order 3,2.")
    return _dhcp_shots(header, axis, multiband), True


def _stated_multiband(sidecar: Sidecar, settings: Settings, findings: Findings) -> int | None:
    key, factor = "MultibandAccelerationFactor", None
    with findings.tolerating():
        stated = sidecar.number(key)
        if stated and stated % 1:
            raise sidecar.fault(key, "a whole number")
        factor = int(stated) if stated else None
    if settings.multiband and factor and factor != settings.multiband:
        findings.assumptions.append(
            f"{sidecar.image.name}: --multiband overrides the sidecar's factor of {factor}."
        )
    return settings.multiband or factor


def _slspec_shots(path: Path, slices: int, multiband: int | None) -> Shots:
    shots = read_slspec(path, slices)
    if fault := _shot_fault(shots, multiband):
        raise InputError(path, fault, "Write a row for each shot, not a column.")
    return shots


def _timed_shots(sidecar: Sidecar, slices: int, multiband: int | None) -> Shots | None:
    """Shots from SliceTiming, None without it, and InputError where it cannot be right."""

    def unusable(fault: str) -> InputError:
        return InputError(sidecar.sources["SliceTiming"], f"SliceTiming {fault}", _ORDER_REMEDY)

    if (stated := sidecar.numbers("SliceTiming")) is None:
        return None
    if len(stated) != slices:
        raise unusable(f"has {len(stated)} times for {slices} slices")
    span = max(stated) - min(stated)
    if not 0 < span < 1e5:
        raise unusable(f"spans {span:g} s")
    times = np.array(stated) / (1000 if span > 100 else 1)
    if (direction := sidecar.axis("SliceEncodingDirection")) and direction[1] < 0:
        times = times[::-1]
    # This catches a list of slice numbers in place of times.
    if (repetition := repetition_time(sidecar)) and np.ptp(times) > 1.05 * repetition:
        raise unusable(f"spans {span:g}, more than the RepetitionTime of {repetition:g} s")
    by_time = np.argsort(times, kind="stable")
    breaks = np.flatnonzero(np.diff(times[by_time]) > SAME_SHOT_SECONDS) + 1
    shots = tuple(tuple(sorted(shot.tolist())) for shot in np.split(by_time, breaks))
    if fault := _shot_fault(shots, multiband):
        raise unusable(fault)
    return shots


def repetition_time(sidecar: Sidecar) -> float | None:
    """In seconds, even if the sidecar has it in milliseconds."""
    time = sidecar.number("RepetitionTime")
    return time / 1000 if time and time > 100 else time


def _shot_fault(shots: Shots, multiband: int | None) -> str:
    sizes = [len(shot) for shot in shots]
    # For topup, dwifslpreproc pads an odd number of slices with a copy of the last, in its shot.
    last = sum(sizes) - 1
    if any(1 in np.diff([index for index in shot if index != last]) for shot in shots):
        return "puts neighbouring slices in one shot"
    if max(sizes) - min(sizes) > 1:
        return f"makes shots of {min(sizes)} to {max(sizes)} slices"
    if multiband is None:
        return ""
    # GE adds a shot where their number would be even.
    fewest = -(-sum(sizes) // multiband)
    if max(sizes) > multiband or len(shots) > fewest + 1:
        return (
            f"makes {len(shots)} shots of {sum(sizes)} slices, which does not fit multiband "
            f"factor {multiband}"
        )
    return ""


def _untimed_shots(name: str, slices: int, multiband: int, fault: str, findings: Findings) -> Shots:
    effect = "motion is corrected per volume, not per slice (outlier slices are still rejected)"
    if fault:
        findings.warn("no-slice-timing", "note", f"{name}: {fault}, so {effect}. {_ORDER_REMEDY}")
    else:
        findings.assumptions.append(f"{name}: slice timing is ignored, so {effect}.")
    regular = slices % multiband == 0 and slices > multiband
    return multiband_groups(slices, multiband if regular else 1)


def _dhcp_multiband(name: str, stated: int | None, settings: Settings, findings: Findings) -> int:
    if stated is None:
        findings.assumptions.append(f"{name}: the dhcp preset sets multiband 4.")
    elif stated != protocol.MULTIBAND and not settings.multiband:
        findings.assumptions.append(
            f"{name}: the sidecar's multiband {stated} overrides the dhcp preset's."
        )
    return stated or protocol.MULTIBAND


def _dhcp_shots(header: Header, axis: int, multiband: int) -> Shots:
    slices = header.grid[axis]
    shots = ordered(multiband_groups(slices, multiband), protocol.SLICE_ORDER)
    if protocol.runs_downwards(header.affine, axis):
        return tuple(tuple(sorted(slices - 1 - index for index in shot)) for shot in shots)
    return shots


def find_profile(
    header: Header, axis: int, sidecar: Sidecar, settings: Settings, findings: Findings
) -> tuple[float, tuple[float, ...] | None]:
    """The slice thickness in mm, and the weights of the slice profile unless it is Gaussian."""
    name, spacing = header.path.name, float(header.voxel_sizes[axis])
    low, high = (spacing * limit for limit in _THICKNESS_RANGE)
    expected = f"a thickness in mm for slices {spacing:.3g} mm apart"
    given = settings.slice_profile
    if isinstance(given, tuple) and len(given) == 1:
        if not low <= given[0] <= high:
            cause = f"{given[0]:g} is not {expected}"
            raise InputError("--slice-profile", cause, "Give the full width at half maximum.")
        return given[0], None

    thickness = None
    with findings.tolerating():
        stated = sidecar.number("SliceThickness")
        if stated and not low <= stated <= high:
            raise sidecar.fault("SliceThickness", expected)
        thickness = stated
    if given is not None:
        return thickness or spacing, _profile_weights(given, header.grid[axis])
    if settings.protocol == "dhcp":
        usual = protocol.THICKNESS * spacing
        message = f"{name}: the dhcp preset sets the slice profile {protocol.PROFILE}"
        message += (
            f", which overrides the SliceThickness of {thickness:g} mm." if thickness else "."
        )
        fits = thickness is None or abs(thickness - usual) < 0.1 * usual
        (findings.assumptions if fits else findings.warnings).append(
            Finding("preset-slice-profile", "check", message)
        )
        return usual, protocol.PROFILE
    if thickness is None:
        findings.assumptions.append(
            f"{name} has no SliceThickness, so the slices are taken to be as thick as their "
            "spacing."
        )
    return thickness or spacing, None


def _profile_weights(given: tuple[float, ...] | Path, slices: int) -> tuple[float, ...]:
    taps = read_vector(given) if isinstance(given, Path) else np.array(given)
    if len(taps) % 2 == 0 or len(taps) > slices or not np.all((taps >= 0) & (taps < 1e30)):
        cause = f"its {len(taps)} values are not a slice profile for {slices} slices"
    elif not taps.any():
        cause = "all its values are 0"
    else:
        return tuple((taps / taps.sum()).tolist())
    source = given if isinstance(given, Path) else "--slice-profile"
    raise InputError(
        source, cause, "Give an odd number of non-negative weights, one for each slice position."
    )
