"""The order of spherical harmonics that a set of directions determines."""

from dataclasses import replace
from functools import cache

import numpy as np

from shard_nipype.constants import LEAST_NOISE
from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.model.harmonics import coefficient_count, relative_eigen, sh_basis
from shard_nipype.model.qspace import SURPLUS_IN_EPOCHS, QSpace, is_continuous, orders_of
from shard_nipype.model.radial import radial_error
from shard_nipype.parallel import chunks

MAX_ORDER = 8  # as in the paper; a brain's signal has next to nothing above it
DIRECTIONS_PER_COEFFICIENT = 1.3  # a surplus, so that a rejected slice leaves enough
MAX_CONDITION = 10.0  # of the basis: about the factor by which a fit may amplify noise
SAME_DIRECTION_DEGREES = 3.0  # nearer directions are repeats
_SAME_BVALUE = 0.02  # relative: a scanner's jitter
_ROWS_AT_ONCE = 256  # of the table of all pairs, which would be large for thousands of volumes

_DISPERSION = np.radians(15)  # of a voxel's fibres, which weakens the higher bands

# The head's directions need less than the plan's, so that a few which meet by chance cost no band.
_SEEN_CONDITION = 3 * MAX_CONDITION
_SEEN_SURPLUS = 0.8  # of the plan's


def distinct_directions(directions: np.ndarray, bvalues: np.ndarray | None = None) -> np.ndarray:
    """The directions without those that repeat an earlier one, with either sign, at its b-value."""
    kept, near = np.ones(len(directions), bool), np.cos(np.radians(SAME_DIRECTION_DEGREES))
    for part in chunks(len(directions), _ROWS_AT_ONCE):
        alike = np.abs(directions[part] @ directions[: part.stop].T) > near
        if bvalues is not None:
            alike &= np.isclose(bvalues[part, None], bvalues[: part.stop], rtol=_SAME_BVALUE)
        alike = np.tril(alike, part.start - 1)
        for row in np.flatnonzero(alike.any(axis=1)):
            kept[part.start + row] = not np.any(alike[row] & kept[: part.stop])
    return directions[kept]


def supported_order(
    directions: np.ndarray, highest: int = MAX_ORDER, surplus: float = DIRECTIONS_PER_COEFFICIENT
) -> int:
    """The highest order that distinct directions determine, with `surplus` per coefficient."""
    basis = sh_basis(directions, highest)
    for order in range(highest, 0, -2):
        count = coefficient_count(order)
        # A tensor's six directions get order 2: without it they would all look alike.
        needed = count if order == 2 else surplus * count
        if len(directions) >= needed and _condition_within(basis[:, :count], MAX_CONDITION):
            return order
    return 0


def node_orders(
    limits: QSpace,
    bvalues: np.ndarray,
    directions: np.ndarray,
    weights: np.ndarray | None = None,
    surplus: float = DIRECTIONS_PER_COEFFICIENT,
    condition: float = MAX_CONDITION,
) -> tuple[int, ...]:
    """Without shells: each node's order, within `limits`.

    Band after band is given to the node where it lowers the radial error most for each coefficient,
    as long as that matters and the gradients determine it.
    """
    weights = np.ones(len(bvalues)) if weights is None else weights
    weighted = bvalues > 0
    gradients = len(distinct_directions(directions[weighted], bvalues[weighted])) + 1
    values, counts = np.unique(bvalues, return_counts=True)
    nodes, orders = np.array(limits.nodes), np.zeros(len(limits.nodes), int)

    @cache
    def error(band: int, chosen: tuple[int, ...]) -> float:
        return counts @ radial_error(nodes[list(chosen)], values, band) ** 2

    def gain(node: int) -> float:
        band = orders[node] + 2
        have = tuple(np.flatnonzero(orders >= band))
        blur = np.exp(-band * (band + 1) * _DISPERSION**2)
        return blur * (error(band, have) - error(band, (*have, node))) / (2 * band + 1)

    rising = {node for node, limit in enumerate(limits.orders) if limit and nodes[node]}
    # Each coefficient lets in one volume's noise, and must explain more than that.
    while rising and gain(node := max(sorted(rising), key=gain)) > LEAST_NOISE**2:
        orders[node] += 2
        trial = replace(limits, orders=tuple(orders.tolist()))
        basis = trial.basis(bvalues, directions)
        spread = relative_eigen(basis.T * weights @ basis, trial.orders, 1e-9)[0]
        # As on a shell, a tensor needs no surplus.
        needed = trial.size * (min(surplus, 1) if orders.sum() == 2 else surplus)
        if gradients < needed or spread[-1] > condition**2 * spread[0]:
            orders[node] -= 2
            rising.remove(node)
        elif orders[node] == limits.orders[node]:
            rising.remove(node)
    return tuple(orders.tolist())


def seen_directions(acquisition: Acquisition, poses: np.ndarray) -> np.ndarray:
    """Each volume's gradient as the head saw it, given the shots' poses."""
    turns = acquisition.volume_poses(poses)[:, :3, :3]
    return (turns @ acquisition.directions[..., None])[..., 0]


def determined_orders(
    acquisition: Acquisition, poses: np.ndarray, weights: np.ndarray, lmax: int | None = None
) -> tuple[int, ...]:
    """`orders_of`, lowered to what the weighted shots determine, as the head saw their gradients.

    A head that turns can see one direction twice, where the scanner played two.
    """
    scan, volumes = acquisition.scan, acquisition.volume_of_shot
    directions = seen_directions(acquisition, poses)
    kept = np.bincount(volumes, weights) / np.bincount(volumes)
    surplus = 1 if lmax is None else _SEEN_SURPLUS * SURPLUS_IN_EPOCHS
    if is_continuous(scan):
        limits = QSpace.of(scan, np.minimum(orders_of(scan), 99 if lmax is None else lmax).tolist())
        surplus = surplus if lmax is None else SURPLUS_IN_EPOCHS
        return node_orders(limits, scan.bvalues, directions, kept, surplus, _SEEN_CONDITION)
    orders = list(orders_of(scan, lmax))
    for shell, highest in enumerate(orders):
        own = np.equal(scan.shell_of_volume, shell)
        distinct = len(distinct_directions(directions[own]))
        basis = sh_basis(directions[own], highest) * np.sqrt(kept[own, None])
        while (order := orders[shell]) and not (
            distinct >= surplus * coefficient_count(order)
            and _condition_within(basis[:, : coefficient_count(order)], _SEEN_CONDITION)
        ):
            orders[shell] -= 2
    return tuple(orders)


def _condition_within(basis: np.ndarray, limit: float) -> bool:
    eigenvalues = np.linalg.eigvalsh(basis.T @ basis)
    return bool(0 < eigenvalues[-1] <= limit**2 * eigenvalues[0])
