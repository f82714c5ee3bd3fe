"""What to simulate."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from shard_nipype.errors import InputError

CHOICES = {
    "protocol": (
        *("micro", "demo", "neonatal", "dhcp", "adult", "clinical"),
        *("singleband", "fetal", "grid", "ramp", "ivim"),
    ),
    "motion": ("still", "mild", "moderate", "strong", "severe"),
    "noise": ("gaussian", "rician", "complex"),
    "distortion": ("none", "single", "runs", "interleaved"),
    "anat": ("none", "T1w", "T2w"),
}
EFFECTS = (
    "receive-field",
    "signal-drift",
    "spin-history",
    "eddy-currents",
    "frequency-drift",
    "field-change",
    "sum-of-squares",
)
NONLINEAR = "gradient-nonlinearity"  # no part of "all", since correcting it takes an option
EFFECT_NAMES = (*EFFECTS, NONLINEAR)
PHANTOM_ONLY = (
    "protocol",
    "distortion",
    "fieldmap",
    "eddy",
    "orthogonal",
    "layout",
    "tilt",
    "effects",
    "anat",
    "detailed",
)


@dataclass(frozen=True)
class Simulation:
    """What to simulate. The fields are the options of `shard simulate`; see docs/simulation.md.

    `thickness` is in mm, and `tilt` and `turn` are in degrees. None follows `protocol` or `motion`.
    One seed gives the same head, and the same motion wherever the shots are the same.
    """

    protocol: str = "demo"
    motion: str = "moderate"
    seed: int = 1
    subjects: int = 1
    snr: float = 60.0  # the brain's mean b=0 signal over the noise level; `math.inf` for no noise
    noise: str = "gaussian"
    dropouts: float | None = None  # the share of weighted shots; None follows `motion`
    blotches: bool = False  # local signal loss
    distortion: str = "none"
    fieldmap: bool = True  # whether a distorted dataset holds its field
    eddy: bool = False
    multiband: int | None = None  # None follows `protocol`
    thickness: float | None = None  # mm; None follows `protocol`
    orthogonal: bool = False  # a second, coronal stack; both then default to thick slices
    layout: str = "LAS"  # the files' voxel order
    tilt: float = 0.0  # of the slices, in degrees
    turn: float | None = None  # degrees, from halfway through; None follows `protocol`
    effects: tuple[str, ...] = ()  # of the scanner: names from `EFFECT_NAMES`, or "all"
    anat: str = "none"  # the contrast of an anatomical image
    detailed: bool = False  # thin, winding bundles and small lesions in the white matter

    def __post_init__(self) -> None:
        names = (self.effects,) if isinstance(self.effects, str) else tuple(self.effects)
        object.__setattr__(self, "effects", names)
        for name, choices in CHOICES.items():
            self._require(name, getattr(self, name) in choices, f"one of {', '.join(choices)}")
        self._require("seed", self.seed >= 0, "0 or more")
        self._require("subjects", self.subjects >= 1, "1 or more")
        self._require("snr", self.snr > 0, "a number above 0")
        self._require("dropouts", 0 <= (self.dropouts or 0) <= 0.5, "a share from 0 to 0.5")
        self._require("multiband", self.multiband in (None, *range(1, 9)), "1 to 8")
        thickness = self.thickness
        self._require("thickness", thickness is None or 0 < thickness <= 20, "up to 20 mm")
        self._require("layout", _names_three_axes(self.layout), "axis codes such as LAS or PSR")
        self._require("tilt", math.isfinite(self.tilt), "an angle in degrees")
        self._require("turn", abs(self.turn or 0) <= 180, "an angle from -180 to 180 degrees")
        known = set(names) <= {*EFFECT_NAMES, "all"}
        self._require("effects", known, f"all, or {', '.join(EFFECT_NAMES)}")
        if self.noise == "complex" and self.has("sum-of-squares"):
            cause = "a sum of squares has no phase, which complex noise needs"
            raise InputError("effects", cause, "Name the effects, without sum-of-squares.")

    def has(self, effect: str) -> bool:
        """Whether one of `EFFECT_NAMES` is simulated."""
        return effect in self.effects or ("all" in self.effects and effect in EFFECTS)

    def _require(self, name: str, valid: bool, wanted: str) -> None:
        if not valid:
            raise InputError(name, f"{getattr(self, name)!r} cannot be used", f"Give {wanted}.")


def _names_three_axes(codes: Iterable[str]) -> bool:
    return sorted("LRPAIS".find(code) // 2 for code in codes) == [0, 1, 2]
