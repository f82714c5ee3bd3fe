"""Every setting, as one frozen and validated object."""

import math
import re
from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    field_validator,
    model_validator,
)

from shard_nipype.method import DEFAULT, DHCP, PAPER, Frozen, Method, Order

PRESETS: dict[str, dict[str, Any]] = {
    "default": {"method": DEFAULT},
    "paper": {
        "method": PAPER,
        "denoise_method": "mppca",
        "estimate_field": False,
        "noise_floor": "off",
        "dhcp_orders": True,
    },
    "dhcp": {"method": DHCP, "protocol": "dhcp", "dhcp_orders": True, "interrupted": True},
}

SLICE_ORDERS = ("ascending", "descending", "interleaved", "interleaved-odd")

# pybids' names for the entities of diffusion and field-map files, and their keys in file names.
ENTITIES = {
    "subject": "sub", "session": "ses", "acquisition": "acq", "reconstruction": "rec",
    "direction": "dir", "run": "run", "echo": "echo", "part": "part", "chunk": "chunk",
    "task": "task", "desc": "desc", "suffix": "suffix",
}  # fmt: skip
ENTITIES |= {key: key for key in ENTITIES.values()}  # either spelling may be given

B0_THRESHOLD = 100.0

SIDECAR_KEYS = (
    "AcquisitionDateTime", "AcquisitionTime", "B0FieldIdentifier", "B0FieldSource", "EchoTime",
    "EchoTime1", "EchoTime2", "EffectiveEchoSpacing", "EstimatedEffectiveEchoSpacing",
    "EstimatedTotalReadoutTime", "ImageType", "IntendedFor", "MultibandAccelerationFactor",
    "MultipartID", "NonlinearGradientCorrection", "TablePosition",
    "PartialFourier", "PhaseEncodingAxis", "PhaseEncodingDirection", "ReconMatrixPE",
    "RepetitionTime", "SeriesNumber", "SliceEncodingDirection", "SliceThickness", "SliceTiming",
    "TotalReadoutTime", "Units", "pe_scheme",
)  # fmt: skip


def nearest_name(name: str, known: Mapping[str, str]) -> str:
    """What `known` maps the spelling most like `name` to, whatever the case."""
    lowered = {spelling.lower(): meaning for spelling, meaning in known.items()}
    return lowered[get_close_matches(name.lower(), lowered, n=1, cutoff=0)[0]]


def merged(base: Any, update: Any) -> Any:
    """`update` over `base`: tables are merged name by name, and anything else is replaced."""
    if not isinstance(update, Mapping):
        return update
    if isinstance(base, Frozen):
        base = base.model_dump()
    if not isinstance(base, Mapping):
        return update
    return {**base, **{name: merged(base.get(name), value) for name, value in update.items()}}


def _as_tuple(value: Any) -> Any:
    """Lets a list be one value, or text with commas or spaces."""
    if isinstance(value, str):
        return tuple(re.findall(r"[^,\s]+", value))
    return (value,) if isinstance(value, int | float) else value


def _numbers_or_path(value: Any) -> tuple[float, ...] | Path:
    if isinstance(value, Path):
        return value
    try:
        numbers = tuple(float(item) for item in _as_tuple(value))
    except (TypeError, ValueError, OverflowError):
        if isinstance(value, str):
            return Path(value)
        raise ValueError("must be numbers or a file name") from None
    if not numbers or not all(0 <= number < math.inf for number in numbers):
        raise ValueError("must be finite numbers, none of them negative")
    return numbers


def _slice_order(value: Any) -> tuple[int, int] | Path | str:
    if value in SLICE_ORDERS:
        return value
    numbers = _numbers_or_path(value)
    if isinstance(numbers, Path):
        return numbers
    if len(numbers) != 2 or numbers[0] < 1 or any(number % 1 for number in numbers):
        raise ValueError(f"must be FACTOR,SHIFT, a slspec file or one of {SLICE_ORDERS}")
    factor, shift = map(int, numbers)
    if math.gcd(factor, shift) != 1:
        raise ValueError(f"the shift {shift} and the factor {factor} must have no common divisor")
    return factor, shift


def _frozen(value: Any) -> Any:
    if isinstance(value, Mapping):
        raise ValueError("a value must be text, a number or a list, not a table")
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value


class MetadataOverride(Frozen):
    """Sidecar values for the files whose names have the entities in `where`.

    It can be given flat: `{"dir": "AP", "PhaseEncodingDirection": "j-"}`.
    """

    where: tuple[tuple[str, tuple[str, ...]], ...] = ()
    values: tuple[tuple[str, Any], ...]

    @model_validator(mode="before")
    @classmethod
    def _from_flat_table(cls, table: Any) -> Any:
        if not isinstance(table, Mapping):
            return table
        if isinstance(table.get("values"), list | tuple):
            return {name: _frozen(value) for name, value in table.items()}
        where, values = [], []
        for name, value in table.items():
            if name in ENTITIES:
                labels = value if isinstance(value, list | tuple) else [value]
                where.append((ENTITIES[name], tuple(map(str, labels))))
            elif name in SIDECAR_KEYS:
                values.append((name, _frozen(value)))
            else:
                nearest = nearest_name(name, {known: known for known in (*ENTITIES, *SIDECAR_KEYS)})
                raise ValueError(f"{name!r} is not read from sidecars; the nearest is {nearest!r}")
        if not values:
            raise ValueError("the table selects files, but sets no sidecar value for them")
        return {"where": where, "values": values}


_AS_IS = PlainSerializer(lambda value: value)
Orders = Annotated[tuple[Order, ...], Field(min_length=1)]
NumbersOrFile = Annotated[tuple[float, ...] | Path, PlainValidator(_numbers_or_path), _AS_IS]
SliceOrder = Annotated[tuple[int, int] | Path | str, PlainValidator(_slice_order), _AS_IS]
Spaces = Annotated[tuple[Literal["native", "anat"], ...], Field(min_length=1)]
Ignorable = Literal["fieldmaps", "phase", "slicetiming"]


class Settings(Frozen):
    """Paths may hold `{subject}`, `{session}` and `{name}`, which are filled in for each scan."""

    preset: Literal["default", "paper", "dhcp"] = "default"
    denoise_method: Literal["auto", "mppca", "none"] = "auto"
    denoise_patch: int | None = Field(default=None, ge=2)  # the same rule as in `denoise` itself
    unringing_method: Literal["auto", "kellner", "none"] = "auto"
    noise_floor: Literal["auto", "off"] = "auto"
    ignore: Annotated[tuple[Ignorable, ...], BeforeValidator(_as_tuple)] = ()
    method: Method = DEFAULT

    output_series: Literal["model", "measured"] = "model"
    output_spaces: Annotated[Spaces, BeforeValidator(_as_tuple)] = ("native",)
    output_resolution: float | None = Field(default=None, gt=0, le=10)  # mm
    anat: Path | None = None
    for_qsirecon: bool = False  # QSIPrep's conventions in the anatomical space, and not BIDS's

    protocol: Literal["dhcp"] | None = None  # supplies the values that the sidecars lack
    dhcp_orders: bool = False  # the paper's orders, for a scan with the dHCP's shells
    lmax: Annotated[Orders | None, BeforeValidator(_as_tuple)] = None
    b0_threshold: float = Field(default=B0_THRESHOLD, ge=0)
    multiband: int | None = Field(default=None, ge=1)
    slice_order: SliceOrder | None = None
    slice_profile: NumbersOrFile | None = None
    separate_all_dwis: bool = False
    interrupted: bool = False
    metadata: tuple[MetadataOverride, ...] = ()

    pe_scheme: Path | None = None
    acqparams: Path | None = None
    index: Path | None = None
    fallback_total_readout_time: float | Literal["estimated"] | None = None

    gradient_coefficients: Path | None = None

    estimate_field: bool = True
    field_from_anat: bool = False
    field: Path | None = None
    field_units: Literal["Hz", "rad/s", "T"] | None = None
    field_magnitude: Path | None = None
    field_volume: int | None = Field(default=None, ge=0)
    field_reference: Path | None = None
    field_movpar: Path | None = None

    mask: Path | None = None
    mask_volume: int | None = Field(default=None, ge=0)
    slice_weights: NumbersOrFile | None = None
    slice_scales: Path | None = None
    voxel_weights: Path | None = None
    fixed_motion: Path | None = None
    fixed_weights: Path | None = None

    @property
    def native_resolution(self) -> float | None:
        """The voxel size in the scan's own space. It changes only if "native" is requested."""
        return self.output_resolution if "native" in self.output_spaces else None

    @property
    def fits_noise(self) -> bool:
        """Whether the fit sees the slices with their own noise, and is their only denoiser."""
        return self.denoise_method == "auto"

    @property
    def fits_floor(self) -> bool:
        """Whether a noise floor is taken out of the fit, rather than the slices or not at all."""
        return self.fits_noise and self.noise_floor == "auto"

    @property
    def unrings_slices(self) -> bool:
        """Whether any unringing comes before the fit, as in the paper."""
        as_paper = self.unringing_method == "auto" and not self.method.has("late_unringing")
        return as_paper or self.unringing_method == "kellner"

    @property
    def unrings_fit(self) -> bool:
        return self.unringing_method == "auto" and not self.unrings_slices

    @model_validator(mode="before")
    @classmethod
    def _over_preset(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        if values.get("denoise_patch") is not None:  # only MP-PCA has such patches
            values = {"denoise_method": "mppca", **values}
        if values.get("for_qsirecon"):
            values = {"output_spaces": "anat", **values}
        return merged(PRESETS.get(str(values.get("preset", "default")), {}), values)

    @field_validator("fallback_total_readout_time", mode="before")
    @classmethod
    def _readout(cls, value: Any) -> Any:
        if value is None or value == "estimated":
            return value
        numbers = _numbers_or_path(value)
        if isinstance(numbers, Path) or len(numbers) != 1 or not 0 < numbers[0] < 1:
            raise ValueError("must be 'estimated', or a time in seconds between 0 and 1")
        return numbers[0]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.acqparams is None) != (self.index is None):
            raise ValueError("acqparams and index must be given together")
        if self.pe_scheme and self.acqparams:
            raise ValueError(
                "pe_scheme and acqparams both give the phase encoding, so only one may be set"
            )
        if self.field and "fieldmaps" in self.ignore:
            raise ValueError("a field is given, but fieldmaps are ignored")
        if self.field_from_anat and "fieldmaps" in self.ignore:
            raise ValueError("field_from_anat asks for a field, but fieldmaps are ignored")
        if self.anat and not (self.field_from_anat or "anat" in self.output_spaces):
            raise ValueError(
                "an anatomical image is given, but output_spaces does not include anat, and "
                "field_from_anat is not set"
            )
        if self.for_qsirecon and "anat" not in self.output_spaces:
            raise ValueError("for_qsirecon is set, but output_spaces does not include anat")
        if self.field_magnitude and self.field_volume is not None:
            raise ValueError(
                "field_magnitude and field_volume both give the field's pose, so only one may be "
                "set"
            )
        for name in ("field_units", "field_magnitude", "field_reference", "field_movpar"):
            if getattr(self, name) and not self.field:
                raise ValueError(f"{name} describes a field, but no field is given")
        return self
