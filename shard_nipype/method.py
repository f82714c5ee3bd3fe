"""The settings of the motion correction itself, and its schedules."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator

from shard_nipype.departures import DEPARTURES, OF_VARIANT

Order = Annotated[int, Field(ge=0, le=12, multiple_of=2)]

# The epochs, counted from 0, from which the volumes are aligned, and then the shots too.
_ROUGHLY_ALIGNED, _FINELY_ALIGNED = 2, 3

# Voxels. Noise and contrast move the shots of a head at rest by about half of the first, and by up
# to the second while the prediction lacks the higher orders.
_STILL, ROUGHLY_STILL = 0.15, 0.3
# Directions: four for each coefficient of order 4. With as many, a volume adds so little to its
# own prediction that the order can rise at once.
_MANY = 60


class Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def __deepcopy__(self, memo: dict[int, Any] | None = None) -> Self:
        return self  # Nipype copies each node's inputs, several times over.


class Epoch(Frozen):
    """One round of reconstruction, outlier weighting and registration."""

    level: Literal["volume", "shot"] = "shot"
    # Of the smoothing for registration, in voxels.
    fwhm: float = Field(default=1.0, ge=0, le=10)
    # The highest order that is reconstructed; without it, the shells' full orders.
    lmax: Order | None = None
    # The highest band of each SHARD component that is registered to; without it, all are kept.
    ranks: tuple[Order, ...] | None = Field(default=None, min_length=1)
    # Without it, 3 for the fixed regulariser and none beyond its own step for the learnt one.
    cg_iterations: int | None = Field(default=None, ge=1, le=100)
    lm_iterations: int = Field(default=4, ge=1, le=100)
    # Skips the epoch unless the last one moved the poses by more than this, in voxels.
    if_moved: float | None = Field(default=None, gt=0)
    # Skips the epoch unless a shot lies further than this from the mean pose, in voxels.
    if_displaced: float | None = Field(default=None, gt=0)
    # Skips the epoch unless a diffusion-weighted shell has fewer directions than this.
    if_fewer_directions: int | None = Field(default=None, gt=0)
    # Which other steps run. Those left unset follow the epoch's rank: see `Method.schedule`.
    restart: bool | None = None  # also register shots from the poses of neighbouring volumes
    remask: bool | None = None
    local_outliers: bool | None = None
    search_field: bool | None = None  # look far for the pose of the field's magnitude image
    refine_field: bool | None = None
    eddy_currents: bool | None = None
    slice_gains: bool | None = None
    field_change: bool | None = None

    @property
    def optional(self) -> bool:
        return bool(self.if_moved or self.if_displaced or self.if_fewer_directions)


class Model(Frozen):
    """The forward model."""

    interpolation: Literal["bspline", "keys"] = "bspline"
    # Shots of a volume share a contrast if their gradients lie this near to it, in degrees.
    gradient_tolerance: float = Field(default=1.0, ge=0, le=10)
    # Turn the slice profile with each shot, at several times the cost.
    tilt_profile: bool = False


class Method(Frozen):
    epochs: tuple[Epoch, ...] = Field(
        default=(
            Epoch(level="volume", fwhm=4, lmax=0),
            Epoch(fwhm=3, lmax=2, remask=True),
            Epoch(fwhm=3, lmax=2, if_moved=0.5),
            Epoch(
                fwhm=2,
                lmax=2,
                lm_iterations=3,
                if_displaced=_STILL,
                if_fewer_directions=_MANY,
                remask=False,
            ),
            Epoch(fwhm=2, lmax=4, lm_iterations=3, if_displaced=ROUGHLY_STILL),
            Epoch(fwhm=1.5, lmax=4, lm_iterations=2),
            Epoch(fwhm=1.5, lmax=4, lm_iterations=2, if_moved=0.015, if_displaced=_STILL),
            *[Epoch(fwhm=1.5, lmax=4, if_moved=0.025)] * 3,  # for poses that have not settled
        ),
        min_length=1,
        max_length=99,
    )
    # "search" finds each volume's rough pose first; "rest" starts from the mean, as the paper does.
    start: Literal["search", "rest"] = "search"
    # What becomes of a volume that is still misaligned at the end. Either way it is warned of.
    misaligned: Literal["reject", "keep"] = "reject"
    final_iterations: int = Field(default=2, ge=1, le=1000)
    model: Model = Model()
    # "learnt" follows the scan's own spectrum and noise; "fixed" is the paper's two filters.
    regulariser: Literal["learnt", "fixed"] = "learnt"
    prior_strength: float = Field(default=0.5, gt=0, le=100)
    # After a learnt prior, fit once more with one that adapts to each place in the head.
    local_prior: bool = True
    laplacian_weight: float = Field(default=1e-3, ge=0)
    slice_filter_weight: float = Field(default=1e-3, ge=0)
    # Components to leave out, by their names in `departures.py`. "paper" stands for some of them.
    without: tuple[str, ...] = ()
    variant: Literal["robust", "paper"] = "robust"
    temporal_filter: Literal["smoother", "median"] = "smoother"
    eddy_currents: Literal["auto", "on", "off"] = "auto"
    local_outliers: bool = True
    refine_field: bool = True
    # Terms of the scanner's model. Each is only applied where the data support it.
    receive_field: bool = True
    signal_drift: bool = True
    slice_gains: bool = True
    frequency_drift: bool = True
    field_change: bool = True

    @field_validator("without")
    @classmethod
    def _known(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if unknown := set(names) - DEPARTURES.keys():
            raise ValueError(f"{min(unknown)!r} is none of {', '.join(DEPARTURES)}")
        return names

    def has(self, component: str) -> bool:
        as_paper = self.variant == "paper" and component in OF_VARIANT
        return component not in self.without and not as_paper

    @property
    def schedule(self) -> tuple[Epoch, ...]:
        """The epochs with every switch set: nothing else decides whether a step runs."""
        return tuple(self._resolved(index) for index in range(len(self.epochs)))

    def _resolved(self, index: int) -> Epoch:
        epoch, last = self.epochs[index], len(self.epochs) - 1
        # An epoch that waits for a change counts as a repeat of the one before it.
        rank = sum(other.if_moved is None for other in self.epochs[1 : index + 1])
        usual = {
            "cg_iterations": 3 if self.regulariser == "fixed" else 0,
            "restart": self.start == "search" and epoch.level == "shot" and rank <= _FINELY_ALIGNED,
            "search_field": index == 0,
            "remask": rank == _ROUGHLY_ALIGNED and epoch.if_moved is None,
            # Before the volumes are roughly aligned, shear and scale mean little.
            "eddy_currents": rank >= _ROUGHLY_ALIGNED or index == last,
            "slice_gains": rank >= _ROUGHLY_ALIGNED,
            "field_change": rank >= _ROUGHLY_ALIGNED,
            "local_outliers": rank >= _FINELY_ALIGNED or index == last,
            "refine_field": rank >= _FINELY_ALIGNED,
        }
        chosen = usual | epoch.model_dump(include=set(usual), exclude_none=True)
        chosen["local_outliers"] &= self.local_outliers
        chosen["slice_gains"] &= self.slice_gains
        chosen["field_change"] &= self.field_change
        chosen["refine_field"] &= self.refine_field
        chosen["eddy_currents"] &= self.eddy_currents != "off"
        return epoch.model_copy(update=chosen)

    @property
    def adapts(self) -> bool:
        """Whether the result has the local prior."""
        return self.local_prior and self.regulariser == "learnt"

    @property
    def bounds_signal(self) -> bool:
        """Whether the result is kept within what water can give."""
        return self.has("bounded_signal")


DEFAULT = Method()
PAPER = Method(
    epochs=tuple(
        Epoch(
            level="volume" if index < 2 else "shot",
            fwhm=3 - index / 2,
            ranks=(4, 2, 0),
            cg_iterations=3,
            lm_iterations=10,
        )
        for index in range(5)
    ),
    start="rest",
    misaligned="keep",
    final_iterations=10,
    model=Model(interpolation="keys"),
    regulariser="fixed",
    local_prior=False,
    variant="paper",
    temporal_filter="median",
    eddy_currents="off",
    local_outliers=False,
    refine_field=False,
    receive_field=False,
    signal_drift=False,
    slice_gains=False,
    frequency_drift=False,
    field_change=False,
)
DHCP = DEFAULT  # that preset differs in what it knows of the acquisition
