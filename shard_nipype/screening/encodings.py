"""Checks the stated phase encodings against the distortion that the images show.

Opposite encodings displace a head's outline by several mm along their axis, in a pattern that
neither rigid motion nor eddy currents produce. Where motion makes the test unreliable, the stated
encodings are kept.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import pdist

from shard_nipype.finding import Finding
from shard_nipype.model.directions import distinct_directions
from shard_nipype.parallel import thread_map
from shard_nipype.scan import NOMINAL_READOUT, Encoding
from shard_nipype.scanner.field_views import DIMMEST_B0
from shard_nipype.screening.displacement import Reference
from shard_nipype.screening.series import ScreenedRun, bvalue_groups

_MOST_DEGREES = 12  # after a larger rotation, the distortion differs even with the same encoding
_UNLIKE_MM = 1.2  # of the outline: opposite encodings give 1.5 to 3.5, one encoding up to 0.8
_ALONG_AXIS = 1.35  # displacement along the encoding over that across it; opposites give 1.4 to 1.7
_UNRESOLVED_MM = 0.2  # a ratio of smaller displacements is chance
_NO_AXIS = 1.15  # below this ratio, the displacement favours neither axis
# The field that would explain a difference of outlines between opposites; heads give 5 to 17 Hz.
_NO_FIELD_HZ, _WEAK_FIELD_HZ = 1.5, 4.5
_ABOVE_FLOOR = 8  # a head must be this much brighter than the noise floor to show its outline
_APART = 3  # the distance between groups of volumes, over the scatter within them
_SAMPLE = 24  # volumes of a shell: enough to hold several of each of four encodings
_AVERAGED = 4  # volumes that are averaged for each encoding
_FEWEST_ALIKE = 3  # directions in a group: one direction's eddy currents can mimic an encoding
_PARALLEL = np.cos(np.radians(20))
_MOST_LEFT_OUT = 1 / 3  # of a run
_REVERSED = "They are treated as having the opposite of their stated phase encoding"
_MIXED = "There is no B0 field to correct this, so the result mixes both distortions"
_REMEDY = "Correct PhaseEncodingDirection, or give each volume's phase encoding with --pe-scheme."


@dataclass(frozen=True, eq=False)
class Part:
    """The volumes of a run that are labelled with one encoding."""

    owner: ScreenedRun
    volumes: np.ndarray

    @property
    def encoding(self) -> Encoding | None:
        return self.owner.run.encodings[self.volumes[0]]

    @property
    def direction(self) -> np.ndarray:
        """In world axes; zero where unknown."""
        return self.shift / (np.linalg.norm(self.shift) or 1)

    @property
    def shift(self) -> np.ndarray:
        """In mm per Hz, with the nominal readout time where the true one is unknown."""
        if (encoding := self.encoding) is None:
            return np.zeros(3)
        column = np.array(self.owner.run.affine)[:3, encoding.axis]
        return column * encoding.polarity * (encoding.readout or NOMINAL_READOUT)

    @property
    def axis(self) -> int | None:
        """0 for the stack's columns, 1 for its rows."""
        return self.owner.run.stack_axes.index(self.encoding.axis) if self.encoding else None

    @property
    def has_outline(self) -> bool:
        thumbnails = self.owner.thumbnails
        return bool(
            np.all(thumbnails.levels[self.volumes] > _ABOVE_FLOOR * thumbnails.floors[self.volumes])
        )

    def shells(self) -> dict[float, np.ndarray]:
        """The reliable volumes by rounded b-value."""
        reliable = self.volumes[self.owner.reliable[self.volumes]]
        levels, unweighted = (
            self.owner.thumbnails.levels[reliable],
            self.owner.bvalues[reliable] == 0,
        )
        # A field map without a .bval may hold weighted volumes too.
        reliable = reliable[~unweighted | (levels > DIMMEST_B0 * levels[unweighted].max(initial=0))]
        bvalues = self.owner.bvalues[reliable]
        return {round(bvalues[x].mean(), -2): reliable[x] for x in bvalue_groups(bvalues)}

    def reference(self, *, outline: bool) -> Reference:
        thumbnails = self.owner.thumbnails
        best = self.volumes[np.argmin(thumbnails.stripes[self.volumes])]
        return Reference(
            thumbnails.images[best], thumbnails.affine, thumbnails.head, outline=outline
        )

    def aligned(self, reference: Reference) -> tuple[np.ndarray, np.ndarray]:
        """(volume, point), and which volumes had nearly the reference's pose."""
        thumbnails = self.owner.thumbnails
        found = thread_map(
            lambda index: reference.align(thumbnails.images[index], thumbnails.affine),
            self.volumes,
            self.owner.threads,
        )
        values, degrees = zip(*found, strict=True)
        return np.array(values), np.array(degrees) < _MOST_DEGREES

    def reverse(self) -> None:
        encodings = list(self.owner.run.encodings)
        for index in self.volumes:
            if each := encodings[index]:
                sign = "sign" if each.sign else "assumed_sign"
                encodings[index] = replace(each, **{sign: -each.polarity})
        self.owner.run = replace(self.owner.run, encodings=tuple(encodings))


def parts_of(screened: ScreenedRun) -> list[Part]:
    encodings = screened.run.encodings
    return [
        Part(screened, np.flatnonzero([each == encoding for each in encodings]))
        for encoding in dict.fromkeys(encodings)
    ]


def _difference(one: Part, other: Part, *, outline: bool) -> np.ndarray | None:
    """In mm along the columns and the rows of `one`. None where they cannot be compared."""
    one, other = (
        Part(x.owner, x.volumes[np.argsort(x.owner.thumbnails.stripes[x.volumes])[:_AVERAGED]])
        for x in (one, other)
    )
    if not (reference := one.reference(outline=outline)).usable:
        return None
    means = []
    for part in (one, other):
        values, near = part.aligned(reference)
        if not near.any():
            return None
        means.append(values[near].mean(axis=0))
    return np.linalg.norm(reference.displacement(means[1] - means[0]), axis=1)


def _axis_ratio(one: Part, other: Part) -> float:
    """How many times larger the displacement is along the encoding than across it."""
    sizes = _difference(one, other, outline=False)
    if sizes is None:
        return np.nan
    axis = int(np.argmax(sizes)) if one.axis is None else one.axis
    return float(sizes[axis] / max(sizes[1 - axis], _UNRESOLVED_MM))


def compare_parts(parts: Sequence[Part], has_field: bool) -> list[Part]:
    """Reverses and returns the parts that contradict the first one along their axis."""
    reversed_parts = []
    for index, part in enumerate(parts):
        on_axis = (x for x in parts[:index] if abs(x.direction @ part.direction) > _PARALLEL)
        if (first := next(on_axis, None)) is None or not _contradicts(first, part):
            continue
        same = first.direction @ part.direction < 0
        other = f"{first.owner.run.image.name}, {first.owner.named(first.volumes)}"
        if same:
            cause = f"labelled with the opposite phase encoding of {other}, but distorted alike"
        else:
            cause = f"distorted the opposite way to {other}, although no sidecar says so"
        outcome = _REVERSED
        if same:
            outcome = "Both are treated as having the same phase encoding"
        elif not has_field:
            outcome = _MIXED
        part.owner.warn(
            part.volumes,
            Finding(
                "encoding-mislabelled",
                "fail" if outcome == _MIXED else "check",
                f"{cause}. {outcome}. {_REMEDY}",
            ),
        )
        part.reverse()
        reversed_parts.append(part)
    return reversed_parts


def _contradicts(first: Part, part: Part) -> bool:
    shells = first.shells(), part.shells()
    # Single volumes of different gradient directions differ too much.
    counts = {b: min(len(each[b]) for each in shells) for b in shells[0].keys() & shells[1].keys()}
    common = [b for b, count in counts.items() if b == 0 or count >= _AVERAGED]
    if not common:
        return False
    one, other = (Part(x.owner, y[min(common)]) for x, y in zip((first, part), shells, strict=True))
    if (sizes := _difference(one, other, outline=True)) is None:
        return False
    mm = float(sizes[one.axis])
    lengths = np.linalg.norm([one.shift, other.shift], axis=1)
    hz = mm / float(lengths.sum())
    if one.direction @ other.direction < 0:
        if not (one.has_outline and other.has_outline):  # noise looks alike under any encoding
            return False
        limit = _ALONG_AXIS if hz < _NO_FIELD_HZ else _NO_AXIS
        return hz < _WEAK_FIELD_HZ and _axis_ratio(one, other) < limit
    alike = bool(np.ptp(lengths) < 0.2 * lengths.max())
    return (
        alike and mm > _UNLIKE_MM and hz > _WEAK_FIELD_HZ and _axis_ratio(one, other) > _ALONG_AXIS
    )


def split_part(part: Part, has_field: bool) -> bool:
    """Looks for several encodings under one label. True if some volumes were reversed."""
    shells = part.shells()
    weighted = [volumes for b, volumes in shells.items() if b and len(volumes) >= 2 * _FEWEST_ALIKE]
    weighted.sort(key=lambda volumes: -min(len(volumes), 4 * _AVERAGED))  # the lowest b of enough
    for volumes in [*weighted[:1], *([shells[0]] if len(shells.get(0, ())) > 1 else [])]:
        if len(volumes) > _SAMPLE:  # at random, as a stride could fall in step with the encodings
            volumes = np.sort(np.random.default_rng(0).choice(volumes, _SAMPLE, replace=False))
        sample = Part(part.owner, volumes)
        if not (reference := sample.reference(outline=True)).usable:
            return False
        groups = _distortion_groups(sample, reference)
        if len(groups) == 2 and _axis_ratio(*groups) > _ALONG_AXIS:
            return _handle_reversed(Part(part.owner, _minority(part, groups, reference)), has_field)
        if len(groups) > 1 and _alternate(groups):
            part.owner.warn(
                part.volumes,
                Finding(
                    "encodings-alternate",
                    "fail",
                    "they are labelled with one phase encoding, but alternate between "
                    f"{len(groups)} different distortions, which are mixed in the result. "
                    f"{_REMEDY}",
                ),
            )
            return False
    return False


def _distortion_groups(part: Part, reference: Reference) -> list[Part]:
    """Two to four groups of volumes that are distorted alike, where there clearly are such."""
    values, near = part.aligned(reference)
    volumes = part.volumes[near]
    if len(volumes) < 2:
        return []
    points = np.array([reference.displacement(x - reference.values) for x in values[near]])
    points = points.reshape(len(volumes), -1) / np.sqrt(2)  # the RMS over both axes
    tree, directions = linkage(points, "ward"), part.owner.directions[volumes]
    for count in range(2, min(4, len(volumes)) + 1):
        labels = np.unique(fcluster(tree, count, "maxclust"), return_inverse=True)[1]
        members = [labels == label for label in range(labels.max() + 1)]
        centres = np.array([points[member].mean(axis=0) for member in members])
        scatter = np.sqrt(np.square(points - centres[labels]).sum(axis=1).mean())
        varied = all(len(distinct_directions(directions[x])) >= _FEWEST_ALIKE for x in members)
        if len(members) < 2 or (directions.any() and not varied):
            break
        if pdist(centres).min() > max(_UNLIKE_MM, _APART * scatter):
            return [Part(part.owner, volumes[member]) for member in members]
    return []


def _alternate(groups: Sequence[Part]) -> bool:
    """Whether the groups alternate in time, as the poses of a head do not."""
    labels = np.concatenate([np.full(len(x.volumes), n) for n, x in enumerate(groups)])
    in_time = labels[np.argsort(np.concatenate([x.volumes for x in groups]))]
    return bool(np.count_nonzero(np.diff(in_time)) >= 2 * len(groups) + 2)


def _minority(part: Part, groups: Sequence[Part], reference: Reference) -> np.ndarray:
    """The part's volumes that resemble the smaller of two groups, or else the later one."""
    volumes = part.volumes[part.owner.usable[part.volumes]]
    values, near = Part(part.owner, volumes).aligned(reference)
    volumes = volumes[near]
    points = np.array([reference.displacement(x).ravel() for x in values[near]])
    start, end = (points[np.isin(volumes, group.volumes)].mean(axis=0) for group in groups)
    scores = (points - start) @ (end - start) / np.square(end - start).sum() - 0.5
    sides = np.zeros(len(volumes))
    for shell in bvalue_groups(part.owner.bvalues[volumes]):
        # The contrast of another shell shifts and shrinks the scores. A shell that is ambiguous is
        # assigned to neither group.
        reliable = scores[shell][part.owner.reliable[volumes[shell]]]
        if len(reliable) and np.ptp(reliable) > 0.6:
            sides[shell] = np.sign(scores[shell] - (reliable.min() + reliable.max()) / 2)
        elif abs(middle := np.median(scores[shell])) > 0.15:
            sides[shell] = np.sign(middle)
    majority = np.sign(sides.sum()) if abs(sides.mean()) > 0.2 else sides[sides != 0][0]
    return volumes[sides == -majority]


def _handle_reversed(odd: Part, has_field: bool) -> bool:
    owner = odd.owner
    cause = "distorted the opposite way to the other volumes with their phase encoding"
    if has_field:
        outcome = _REVERSED
        odd.reverse()
    elif len(odd.volumes) <= _MOST_LEFT_OUT * len(owner.series):
        outcome = "There is no B0 field to correct this, so these volumes are not used"
        owner.leave_out(odd.volumes.tolist(), f"{outcome}.")
    else:
        outcome = _MIXED
    owner.warn(
        odd.volumes,
        Finding(
            "reversed-volumes",
            "fail" if outcome == _MIXED else "check",
            f"{cause}. {outcome}. {_REMEDY}",
        ),
    )
    return has_field
