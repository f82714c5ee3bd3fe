"""A run while it is screened: its labels, its images, and what has been found about them."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from shard_nipype.errors import volumes_named
from shard_nipype.finding import Finding
from shard_nipype.scan import Run
from shard_nipype.screening.thumbnails import Thumbnails, thumbnails_of

_SAME_BVALUE = 0.05  # as a share; scanners report values that jitter by less
NOT_USED = (
    "These volumes are not used, and their corrected images are predicted from the other volumes."
)


@dataclass(eq=False)
class ScreenedRun:
    """Volume numbers are indices into `run.volumes`. Messages give those of the file."""

    run: Run
    series: np.ndarray  # (volume, slice, row, column)
    start: int | None  # its first volume's number in the scan; None for a field map
    threads: int = 1
    unusable: set[int] = field(default_factory=set)
    warnings: list[str] = field(default_factory=list)
    thumbnails: Thumbnails = field(init=False)
    # For each warning that says so: its place, the volumes that are not used, and its sentence.
    _left_out: list[tuple[int, set[int], str]] = field(default_factory=list)

    def make_thumbnails(self) -> None:
        """Makes the thumbnails of the series as it now is."""
        self.thumbnails = thumbnails_of(self.series, self.run.stack_affine, threads=self.threads)

    @property
    def bvalues(self) -> np.ndarray:
        return np.array(self.run.bvalues)

    @property
    def directions(self) -> np.ndarray:
        return np.array(self.run.directions)

    @property
    def usable(self) -> np.ndarray:
        return ~np.isin(np.arange(len(self.series)), list(self.unusable))

    @property
    def reliable(self) -> np.ndarray:
        """Which volumes are usable and free of dropout, and so can serve as references."""
        return self.usable & self.thumbnails.intact

    def relabel(self, bvalues: np.ndarray, directions: np.ndarray) -> None:
        vectors = np.where(bvalues[:, None] > 0, directions, 0.0).tolist()
        self.run = replace(
            self.run, bvalues=tuple(bvalues.tolist()), directions=tuple(map(tuple, vectors))
        )

    def named(self, volumes: Iterable[int]) -> str:
        """Volumes by their numbers in the file, and in the scan where those differ."""
        volumes = sorted(volumes)
        in_file = volumes_named(self.run.volumes[volume] for volume in volumes)
        if self.start is None:
            return in_file
        in_scan = volumes_named(self.start + volume for volume in volumes)
        return in_file if in_file == in_scan else f"{in_file} ({in_scan} of the scan)"

    def warn(self, volumes: Iterable[int], text: str) -> None:
        located = f"{self.run.image.name}, {self.named(volumes)}: {text}"
        self.warnings.append(Finding.of(text).reworded(located))

    def leave_out(self, volumes: Iterable[int], sentence: str = NOT_USED) -> None:
        """Marks volumes as unusable, which the next warning says in this `sentence`."""
        self._left_out.append((len(self.warnings), set(volumes), sentence))
        self.unusable |= self._left_out[-1][1]

    def take_back(self, fitted: set[int]) -> None:
        """Corrects the warnings about unusable volumes that are `fitted` after all."""
        for index, volumes, sentence in self._left_out:
            if kept := volumes & fitted:
                truth = f"Nothing can replace {self.named(kept)}, so the fit keeps them."
                if kept != volumes:
                    truth += f" It leaves out {self.named(volumes - kept)}."
                warning = Finding.of(self.warnings[index])
                self.warnings[index] = warning.reworded(warning.replace(sentence, truth))


def bvalue_groups(bvalues: np.ndarray) -> list[np.ndarray]:
    """The volumes of nearly one b-value, by rising b-value. They need not form shells."""
    groups, left = [], np.ones(len(bvalues), bool)
    while left.any():
        members = left & (bvalues <= bvalues[left].min() * (1 + 2 * _SAME_BVALUE))
        groups.append(np.flatnonzero(members))
        left &= ~members
    return groups
