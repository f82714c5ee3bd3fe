"""The command-line options that make up `Settings`. Nothing heavy is imported for --help."""

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from shard_nipype.errors import InputError

if TYPE_CHECKING:
    from shard_nipype.settings import Settings

_SCANNER_TERMS = {
    "receive_field": "the changes in brightness as the head moves through the receive coil's "
    "sensitivity field",
    "signal_drift": "the drift of the signal intensity over time",
    "slice_gains": "spin history and other smooth changes in the intensity of single slices",
    "frequency_drift": "the drift of the scanner's centre frequency",
    "field_change": "the change of the B0 field with the head's orientation",
}
_METHOD_OPTIONS = ("eddy_currents", "local_outliers", "refine_field", *_SCANNER_TERMS)
_FILE: dict[str, Any] = {"type": Path, "metavar": "FILE"}
_ON: dict[str, Any] = {"action": "store_const", "const": True}
_OFF: dict[str, Any] = {"action": "store_const", "const": False}


def add_setting_options(parser: argparse.ArgumentParser) -> None:
    """Every option defaults to None, which leaves its setting to the file or the preset."""
    _add_steps(parser)
    _add_method(parser)
    _add_outputs(parser)
    _add_acquisition(parser)
    _add_field(parser)
    _add_priors(parser)


def settings_from(args: argparse.Namespace) -> "Settings":
    from shard_nipype.io.config import load_settings
    from shard_nipype.settings import Settings

    given = {name: value for name, value in vars(args).items() if value is not None}
    overrides = {name: given[name] for name in Settings.model_fields if name in given}
    if method := {name: given[name] for name in _METHOD_OPTIONS if name in given}:
        overrides["method"] = method
    if "metadata" in given:
        overrides["metadata"] = [_metadata_table(text) for text in given["metadata"]]
    return load_settings(args.config_file, **overrides)


def _metadata_table(text: str) -> dict[str, Any]:
    """`sub-01_dir-AP:Key=value` as the table that a settings file would hold."""
    target, _, value = text.partition("=")
    entities, _, key = target.rpartition(":")
    if not key or not value:
        remedy = "Write it like dir-AP:PhaseEncodingDirection=j- or TotalReadoutTime=0.05."
        raise InputError("--metadata", f"{text!r} is not [ENTITIES:]KEY=VALUE", remedy)
    table: dict[str, Any] = {}
    for word in filter(None, entities.split("_")):
        entity, dash, label = word.partition("-")
        table.setdefault(entity if dash else "suffix", []).append(label if dash else word)
    try:
        table[key] = json.loads(value) if value.startswith("[") or value == "null" else value
    except (ValueError, RecursionError):
        remedy = "Write a list as JSON, like [0, 0.5]."
        raise InputError("--metadata", f"{value[:60]!r} is not a list", remedy) from None
    return table


def _add_steps(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("steps").add_argument
    add(
        "--denoise-method",
        choices=["auto", "mppca", "none"],
        help="auto leaves the noise to the reconstruction, which uses any phase and models the "
        "noise floor; mppca denoises the slices first; none fits the magnitudes as they are "
        "(default: auto)",
    )
    add(
        "--denoise-patch",
        type=int,
        metavar="N",
        help="the width of MP-PCA's patches in voxels, 2 or more; it implies mppca (default: the "
        "smallest odd width from 5 for which a patch has more voxels than there are volumes)",
    )
    add(
        "--unringing-method",
        choices=["auto", "kellner", "none"],
        help="remove Gibbs ringing from each shell's aligned mean if it shows any (auto), from "
        "every slice (kellner), or not at all (default: auto)",
    )
    add(
        "--noise-floor",
        choices=["auto", "off"],
        help="remove the noise floor from magnitude data, where the noise can be measured "
        "(default: auto)",
    )
    add(
        "--ignore",
        nargs="+",
        action="extend",
        choices=["fieldmaps", "phase", "slicetiming"],
        help="do not use these inputs. Ignoring fieldmaps turns off all correction of "
        "susceptibility distortion",
    )
    add(
        "--eddy-currents",
        choices=["auto", "on", "off"],
        help="correct eddy-current distortion always, never, or only where the data show it "
        "(default: auto)",
    )
    add(
        "--no-field-estimation",
        dest="estimate_field",
        help="do not estimate a B0 field from b=0 volumes with opposite phase encodings",
        **_OFF,
    )
    add(
        "--no-field-refinement",
        dest="refine_field",
        help="use the B0 field as it is, without refining it during motion correction",
        **_OFF,
    )
    add(
        "--no-local-outliers",
        dest="local_outliers",
        help="reject only whole shots as outliers, not parts of slices",
        **_OFF,
    )
    add(
        "--gradient-coefficients",
        help="the scanner's Siemens .grad file, to correct the gradients' non-linearity: both the "
        "warp of the images and each voxel's b-values",
        **_FILE,
    )
    for name, effect in _SCANNER_TERMS.items():
        add(f"--no-{name.replace('_', '-')}", dest=name, help=f"do not correct {effect}", **_OFF)


def _add_method(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("method").add_argument
    add(
        "--preset",
        choices=["default", "paper", "dhcp"],
        help="a set of settings: 'paper' is the method as published, and 'dhcp' is the default "
        "method with the acquisition of the neonatal dHCP data (default: default)",
    )
    add(
        "--config-file",
        help="a TOML file with any of the settings; options on the command line override it",
        **_FILE,
    )
    add(
        "--lmax",
        metavar="L[,L...]",
        help="the highest order of spherical harmonics: one for all shells, or one per shell in "
        "order of b-value (default: as high as the directions allow, up to 8)",
    )


def _add_outputs(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("outputs").add_argument
    add(
        "--output-series",
        choices=["model", "measured"],
        help="what the corrected series holds. 'model' is the fitted signal, which is smooth "
        "across directions. 'measured' is each volume's own data, with their noise; only rejected "
        "or missing parts come from the fit (default: model)",
    )
    add(
        "--output-spaces",
        nargs="+",
        action="extend",
        choices=["native", "anat"],
        help="with 'anat', also write the results in the space of the T1w image, or of the T2w "
        "image if there is no T1w. The scan's own (native) space is always written",
    )
    add(
        "--output-resolution",
        type=float,
        metavar="MM",
        help="write isotropic voxels of this size in the spaces that --output-spaces lists "
        "(default: the acquired voxel size)",
    )
    add(
        "--for-qsirecon",
        help="write the anatomical space as QSIRecon reads it: in LPS, with a .bvec that FSL and "
        "MRtrix3 would mirror. It needs the folder of QSIPrep, sMRIPrep or NiBabies in "
        "--derivatives, and implies --output-spaces anat",
        **_ON,
    )
    add(
        "--anat",
        help="the anatomical image for --output-spaces anat; the path may contain {subject} and "
        "{session} (default: that of the session or else of the subject, from --derivatives or "
        "BIDS_DIR)",
        **_FILE,
    )


def _add_acquisition(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("acquisition", "These override the sidecars.").add_argument
    add(
        "--b0-threshold",
        type=float,
        metavar="B",
        help="treat b-values below this as b=0 (default: 100)",
    )
    add(
        "--protocol", choices=["dhcp"], help="take values that the sidecars lack from this protocol"
    )
    add(
        "--dhcp-orders",
        help="use the paper's harmonic orders 0, 4, 6 and 8 if the shells are b=0, 400, 1000 and "
        "2600",
        **_ON,
    )
    add("--multiband", type=int, metavar="N", help="the number of slices excited together")
    add(
        "--slice-order",
        metavar="ORDER",
        help="the order in which the slices were acquired, by their index in the file: ascending, "
        "descending, interleaved (starting at slice 0), interleaved-odd (at slice 1), an "
        "interleave as FACTOR,SHIFT, or an FSL slspec file",
    )
    add(
        "--slice-profile",
        metavar="PROFILE",
        help="the slice profile: the full width at half maximum of a Gaussian in mm, or an odd "
        "number of weights one slice apart, such as 0.25,0.5,0.25, or a file of such weights "
        "(default: a Gaussian as wide as SliceThickness)",
    )
    add(
        "--metadata",
        action="append",
        metavar="[ENTITIES:]KEY=VALUE",
        help="set a sidecar value, for all files or for those with the given entities, as in "
        "dir-AP:PhaseEncodingDirection=j-; may be repeated",
    )
    add(
        "--pe-scheme",
        help="a phase-encoding table in MRtrix3's format: for each volume of the scan, a row with "
        "the direction (i j k) and the total readout time",
        **_FILE,
    )
    add(
        "--acqparams",
        help="a phase-encoding table in FSL's format, as for eddy --acqp; needs --index",
        **_FILE,
    )
    add(
        "--index",
        help="for each volume, its row of --acqparams counted from 1, as for eddy --index",
        **_FILE,
    )
    add(
        "--fallback-total-readout-time",
        metavar="SECONDS",
        help="the total readout time for files whose sidecar has none; 'estimated' uses dcm2niix's "
        "EstimatedTotalReadoutTime",
    )
    add(
        "--separate-all-dwis",
        help="correct each run on its own, instead of merging the runs of a session",
        **_ON,
    )
    add(
        "--interrupted",
        help="for a scan that was stopped early: accept gradient and phase-encoding tables with "
        "more entries than there are volumes",
        **_ON,
    )


def _add_field(parser: argparse.ArgumentParser) -> None:
    about = (
        "Paths here and below may contain {subject}, {session} and {name} (the scan's name), "
        "which are filled in for each scan."
    )
    add = parser.add_argument_group("B0 field", about).add_argument
    add(
        "--field",
        help="the B0 field: a field map, a _phasediff image, or topup's --fout or _fieldcoef image",
        **_FILE,
    )
    add(
        "--field-from-anat",
        help="where a scan has no field map and no opposite phase encoding, estimate the field "
        "from the T1w or T2w image",
        **_ON,
    )
    add(
        "--field-units",
        choices=["Hz", "rad/s", "T"],
        help="the units of --field (default: from its sidecar, otherwise Hz)",
    )
    add(
        "--field-magnitude",
        help="an undistorted image that is aligned with --field, through which the field is "
        "registered to the scan",
        **_FILE,
    )
    add(
        "--field-volume",
        type=int,
        metavar="N",
        help="instead of --field-magnitude: the volume, counted from 0, with which the field is "
        "aligned (for topup, its first input volume)",
    )
    add(
        "--field-reference",
        help="for a _fieldcoef image: the image that was given to topup (default: the scan's first "
        "run)",
        **_FILE,
    )
    add(
        "--field-movpar",
        help="topup's _movpar.txt file (default: the one beside the _fieldcoef image)",
        **_FILE,
    )


def _add_priors(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("masks, weights and known motion").add_argument
    add("--mask", help="a brain mask (default: made from the data)", **_FILE)
    add(
        "--mask-volume",
        type=int,
        metavar="N",
        help="the volume, counted from 0, on which --mask was drawn. Give it for fetal scans, and "
        "whenever the head moved a lot",
    )
    add(
        "--slice-weights",
        metavar="FILE",
        help="a text file with a weight from 0 to 1 for each slice",
    )
    add(
        "--slice-scales",
        help="a text file of factors that multiply the data, with a row per slice and a column per "
        "shell",
        **_FILE,
    )
    add(
        "--voxel-weights",
        help="a 3-D or 4-D image of weights from 0 to 1, on the grid of the runs",
        **_FILE,
    )
    add(
        "--fixed-motion",
        help="use this motion instead of estimating it; a file like _desc-shard_motion.txt",
        **_FILE,
    )
    add(
        "--fixed-weights",
        help="use these slice weights instead of estimating them; a file like "
        "_desc-shard_sliceweights.txt",
        **_FILE,
    )
