"""Groups b-values into shells, and chooses each shell's order of spherical harmonics.

b-values that form no shells get the nodes of a basis that is continuous in b instead.
"""

from pathlib import Path

import numpy as np

from shard_nipype.errors import InputError
from shard_nipype.io.findings import Findings
from shard_nipype.model.directions import (
    DIRECTIONS_PER_COEFFICIENT,
    MAX_ORDER,
    distinct_directions,
    node_orders,
    supported_order,
)
from shard_nipype.model.harmonics import coefficient_count
from shard_nipype.model.qspace import QSpace, nearest_nodes
from shard_nipype.model.radial import choose_nodes
from shard_nipype.planning import protocol
from shard_nipype.scan import Shell
from shard_nipype.settings import Settings

MAX_SHELLS = 12  # diffusion-weighted ones
_JITTER = 100  # s/mm², by which a scanner's b-values may differ within a shell
# From this many shells on, shells that all have fewer directions than this are fitted together.
_MANY_SHELLS, _FEW_DIRECTIONS = 4, 20


def cluster_bvalues(bvalues: np.ndarray) -> np.ndarray:
    """Each volume's shell, numbered by rising b-value. b=0 is a shell apart.

    >>> cluster_bvalues(np.array([995, 0, 2000, 1010, 974])).tolist()
    [1, 0, 2, 1, 1]
    """
    values, value_of_volume = np.unique(bvalues, return_inverse=True)
    gaps = (np.diff(values) > np.maximum(40, 0.05 * values[:-1])) | (values[:-1] == 0)
    return np.concatenate([[0], np.cumsum(gaps)])[value_of_volume]


def find_shells(
    bvalues: np.ndarray,
    directions: np.ndarray,
    source: Path,
    settings: Settings,
    findings: Findings,
) -> tuple[tuple[Shell, ...], tuple[int, ...]]:
    """A scan's shells and each volume's. `source` is the file that errors name."""
    if not bvalues.any():
        cause = f"has no volume with a direction and a b-value of {settings.b0_threshold:g} or more"
        raise InputError(source, cause, "Give b-values in s/mm², or lower --b0-threshold.")
    labels = cluster_bvalues(bvalues)
    members = [labels == shell for shell in range(labels.max() + 1)]
    means = [float(bvalues[member].mean()) for member in members]
    if means[0]:
        findings.assumptions.append("There is no b=0 volume.")
    if reason := _why_no_shells(bvalues, directions, [x for x in members if bvalues[x][0]]):
        return _find_nodes(bvalues, directions, reason, source, settings, findings)
    shells = []
    limits = _order_limits(means, settings, findings)
    for member, bvalue, (limit, asked) in zip(members, means, limits, strict=True):
        distinct = distinct_directions(directions[member]) if bvalue else directions[:0]
        order = _choose_order(bvalue, distinct, limit, asked, source, findings) if bvalue else 0
        shells.append(Shell(round(bvalue, 3), order, len(distinct)))
    return tuple(shells), tuple(labels.tolist())


def _why_no_shells(
    bvalues: np.ndarray, directions: np.ndarray, weighted: list[np.ndarray]
) -> str | None:
    if len(weighted) > MAX_SHELLS:
        return f"there are {len(np.unique(bvalues))} different ones"
    for own in (bvalues[member] for member in weighted):
        if np.ptp(own) > max(min(_JITTER, 0.5 * own.mean()), 0.15 * own.mean()):
            return f"they run from {own.min():g} to {own.max():g} without a gap"
    if len(weighted) < _MANY_SHELLS:
        return None
    if _on_lattice(bvalues, directions, bvalues[weighted[0]].mean()):
        return "they lie on a grid in q-space"
    counts = [len(distinct_directions(directions[member])) for member in weighted]
    if max(counts) < _FEW_DIRECTIONS or np.median(counts) < coefficient_count(2):
        return f"there are {len(weighted)} of them, with few directions each"
    return None


def _find_nodes(
    bvalues: np.ndarray,
    directions: np.ndarray,
    cause: str,
    source: Path,
    settings: Settings,
    findings: Findings,
) -> tuple[tuple[Shell, ...], tuple[int, ...]]:
    """The nodes of a basis that is continuous in b, and each volume's nearest one."""
    if settings.lmax and len(settings.lmax) > 1:
        cause = f"gives an order per shell, but the b-values form no shells: {cause}"
        raise InputError("--lmax", cause, "Give a single number, the highest order to use.")
    findings.assumptions.append(
        f"The b-values form no shells: {cause}. The signal is fitted as a smooth function of b."
    )
    nodes, limit = choose_nodes(bvalues), settings.lmax[0] if settings.lmax else MAX_ORDER
    limits = QSpace(tuple(nodes.tolist()), (limit,) * len(nodes), continuous=True)
    orders, labels = node_orders(limits, bvalues, directions), nearest_nodes(nodes, bvalues)
    if not any(orders):
        findings.warn(
            "no-anisotropy",
            "check",
            f"{source.name}: the scan is fitted with harmonic order 0, so its corrected signal is "
            "the same in all directions. Do not estimate anisotropy from it.",
        )
    shells = []
    for label, (node, order) in enumerate(zip(limits.nodes, orders, strict=True)):
        own = labels == label
        distinct = len(distinct_directions(directions[own])) if node else 0
        span = float(bvalues[own].min()), float(bvalues[own].max())
        shells.append(Shell(node, order, distinct, span))
    return tuple(shells), tuple(labels.tolist())


def _on_lattice(bvalues: np.ndarray, directions: np.ndarray, lowest: float) -> bool:
    """On a Cartesian grid of any orientation, the q-vectors' dot products are integers."""
    q = (np.sqrt(bvalues / lowest)[:, None] * directions)[bvalues > 0]
    products = q[bvalues[bvalues > 0] < 1.5 * lowest] @ q.T
    return bool(np.mean(np.abs(products - np.round(products)) < 0.15) > 0.95)


def _order_limits(
    means: list[float], settings: Settings, findings: Findings
) -> list[tuple[int, bool]]:
    """Each shell's highest order, and whether the user asked for exactly that."""
    lmax = settings.lmax
    if lmax is not None:
        if len(lmax) == 1:
            return [(lmax[0], False)] * len(means)
        if means[0] == 0 and len(lmax) == len(means) - 1:
            lmax = (0, *lmax)
        if len(lmax) != len(means) or (means[0] == 0 and lmax[0] != 0):
            listed = ", ".join(f"{bvalue:.0f}" for bvalue in means)
            cause = f"the orders {settings.lmax} do not fit the shells b={listed}"
            raise InputError("--lmax", cause, "Give one order, or one per shell with 0 for b=0.")
        return [(order, True) for order in lmax]
    if settings.dhcp_orders:
        orders = [order for bvalue in means if (order := protocol.order_at(bvalue)) is not None]
        whole = len(orders) == len(protocol.ORDERS)
        if len(orders) == len(means) and (whole or settings.protocol == "dhcp"):
            findings.assumptions.append(
                f"The {settings.preset} preset sets the orders 0, 4, 6, 8 for b=0, 400, 1000, "
                "2600, as far as the directions support them."
            )
            return [(order, False) for order in orders]
        if settings.protocol == "dhcp":
            findings.warn(
                "preset-shells",
                "check",
                "The b-values are not those of the dhcp preset, so each shell's harmonic order "
                "follows from its number of directions. Check that the preset suits these data.",
            )
    return [(MAX_ORDER, False)] * len(means)


def _choose_order(
    bvalue: float, distinct: np.ndarray, limit: int, asked: bool, source: Path, findings: Findings
) -> int:
    order = supported_order(distinct, limit, 1.0 if asked else DIRECTIONS_PER_COEFFICIENT)
    shell = f"{source.name}: the b={bvalue:.0f} shell has {len(distinct)} distinct directions"
    if order == 0:
        findings.warn(
            "no-anisotropy",
            "check",
            f"{shell} and is fitted with harmonic order 0, so all its corrected volumes are the "
            "same. Do not estimate anisotropy from this shell.",
        )
    elif asked and order < limit:
        findings.warn(
            "lmax-lowered",
            "note",
            f"{shell}, which determine order {order} but not the {limit} that --lmax asks for. "
            f"Order {order} is used.",
        )
    elif len(distinct) < DIRECTIONS_PER_COEFFICIENT * coefficient_count(order):
        findings.warn(
            "few-spare-directions",
            "note",
            f"{shell}, barely enough for harmonic order {order}. Rejected slices cannot be "
            "predicted from the other directions, so check in the report that few were rejected.",
        )
    return order
