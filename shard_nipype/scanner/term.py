"""What the scanner does to the slices: a factor for each run, and a list of terms.

Per pixel p of a slice, the signal is multiplied by exp(Σ log gains) / the run's factor, and is
displaced along the phase encoding by Σ Hz × the readout time. Each term adds to these sums.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Generic, Self, TypeVar

import numpy as np

from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.method import Epoch, Method
from shard_nipype.scan import Scan
from shard_nipype.scanner.b0 import B0Field
from shard_nipype.scanner.blocks import Blocks
from shard_nipype.scanner.support import Evidence

if TYPE_CHECKING:
    from shard_nipype.scanner.misfit import Misfit

Kind = TypeVar("Kind", bound="Term")
# From a volume's index within its run to an image of (slice, row, column).
ByVolume = Callable[[int], np.ndarray]


@dataclass(frozen=True)
class Scene:
    """Where the head was in the scanner."""

    acquisition: Acquisition
    poses: np.ndarray  # (shot, 4, 4), scanner to reconstruction
    field: B0Field | None = None


@dataclass(frozen=True)
class Description:
    """A term as the plan, the sidecar, the report and the QC table name it."""

    title: str
    column: str  # of `Term.size`
    meaning: str
    units: str


class Term:
    """A subclass is a frozen dataclass of its parameters, named as in the sidecar's `Steps`.

    Of the four methods that apply it, it overrides the one that suits it.
    """

    description: ClassVar[Description]
    displaces: ClassVar[bool] = False  # whether it moves the signal, or else scales it

    @classmethod
    def known(cls, scan: Scan) -> Self | None:
        """As far as it is known before any fit."""
        return None

    @classmethod
    def is_due(cls, scan: Scan, epoch: Epoch, method: Method) -> bool:
        """Whether this epoch fits it."""
        raise NotImplementedError

    @classmethod
    def is_forced(cls, method: Method) -> bool:
        """Whether it is applied even if the data do not support it."""
        return False

    @classmethod
    def fit(cls, misfit: "Misfit") -> "Fit[Self] | None":
        """The whole term anew; None where the data cannot show it."""
        raise NotImplementedError

    def size(self, scene: Scene, mask: np.ndarray) -> float:
        """How much it corrects in the brain, in the description's units."""
        raise NotImplementedError

    def volume_gains(self) -> np.ndarray | None:
        """A log gain for each volume."""
        return None

    def block_gains(self, scene: Scene, blocks: Blocks) -> ByVolume | None:
        """Log gains on a run's blocks."""
        return None

    def harmonics(self, acquisition: Acquisition) -> np.ndarray | None:
        """A field of low order for each shot: see `shot_fields.py`."""
        return None

    def hz(self, scene: Scene, blocks: Blocks) -> ByVolume | None:
        """Any other field, on the pixels of a run's window."""
        return None


@dataclass(frozen=True)
class Fit(Generic[Kind]):
    term: Kind
    evidence: Evidence | None  # None for one that is known, or has been judged


@dataclass(frozen=True)
class Scanner:
    runs: np.ndarray  # (run,) factors that bring the brain's lowest shell to about 1
    terms: tuple[Term, ...] = ()  # those that the data support

    @property
    def unit(self) -> float:
        """The first run's intensity that the correction counts as 1."""
        return float(1 / self.runs[0])

    def term(self, kind: type[Kind]) -> Kind | None:
        return next((term for term in self.terms if isinstance(term, kind)), None)

    def without(self, *kinds: type[Term]) -> "Scanner":
        return replace(self, terms=tuple(x for x in self.terms if not isinstance(x, kinds)))

    def volume_gains(self) -> list[np.ndarray]:
        return [x for term in self.terms if (x := term.volume_gains()) is not None]

    def block_gains(self, scene: Scene, blocks: Blocks) -> list[ByVolume]:
        return [x for term in self.terms if (x := term.block_gains(scene, blocks))]

    def harmonics(self, acquisition: Acquisition) -> list[np.ndarray]:
        return [x for term in self.terms if (x := term.harmonics(acquisition)) is not None]

    def hz(self, scene: Scene, blocks: Blocks) -> list[ByVolume]:
        return [x for term in self.terms if (x := term.hz(scene, blocks))]
