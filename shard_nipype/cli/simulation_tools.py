"""`shard simulate` and `shard score`."""

import argparse
import json
from dataclasses import fields
from typing import Any

from shard_nipype.cli.run_options import absolute_path, named_file
from shard_nipype.cli.tool_files import WrongCall, add_threads, threads_of
from shard_nipype.errors import InputError
from shard_nipype.simulation.spec import CHOICES, EFFECT_NAMES, PHANTOM_ONLY, Simulation


def add_simulate(parser: argparse.ArgumentParser) -> None:
    parser.description = (
        "Simulate diffusion MRI of a moving head, as a BIDS dataset with a known truth. Correct "
        "CASE/bids with shard-bids, and then measure the errors with shard score. The same seed "
        "gives the same head and, if the slice timing is the same, the same motion."
    )
    parser.add_argument(
        "case",
        type=absolute_path,
        metavar="CASE",
        help="the folder in which bids/ and truth/ are created",
    )
    group = parser.add_argument_group("the simulation", argument_default=argparse.SUPPRESS)

    def add(name: str, text: str, **options: Any) -> None:
        default = getattr(Simulation, name)
        if name in CHOICES:
            options["choices"] = CHOICES[name]
        if default is False:
            options["action"] = "store_true"
        elif default not in (None, ()):
            text += f" (default: {default})"
        group.add_argument(f"--{name}", help=text, **options)

    add("protocol", "the acquisition: image size, contrast, b-values and slice order")
    add("motion", "how much the head moves")
    add(
        "turn",
        "a rotation that the head keeps, halfway through the scan (default: 0; for fetal, 60)",
        type=float,
        metavar="DEGREES",
    )
    add("seed", "the random seed for the head, the motion and the noise", type=int, metavar="N")
    add("subjects", "the number of subjects", type=int, metavar="N")
    add("snr", "the signal-to-noise ratio in the brain at b=0; 'inf' for no noise", type=float)
    add("noise", "the kind of noise; 'complex' also writes phase images")
    add(
        "dropouts",
        "the fraction of diffusion-weighted shots with signal dropout (default: depends on "
        "--motion)",
        type=float,
        metavar="X",
    )
    add("blotches", "add signal loss in parts of slices")
    add(
        "distortion",
        "add susceptibility distortion, with a single phase encoding, two runs with opposite "
        "encodings, or four encodings interleaved",
    )
    group.add_argument(
        "--no-fieldmap",
        dest="fieldmap",
        action="store_false",
        help="do not write the field map into bids/",
    )
    add("eddy", "add linear eddy-current distortion")
    effects = f"add effects of the scanner: 'all', or any of {', '.join(EFFECT_NAMES)}"
    add("effects", effects, nargs="+", choices=(*EFFECT_NAMES, "all"), metavar="NAME")
    add("anat", "add an anatomical image, with the head in another position")
    add("detailed", "give the white matter thin, winding bundles and small lesions")
    add("multiband", "the multiband factor (default: the protocol's)", type=int, metavar="N")
    add("thickness", "the slice thickness (default: the protocol's)", type=float, metavar="MM")
    add("orthogonal", "acquire two runs of thick slices, one axial and one coronal")
    add("layout", "the orientation in which the images are stored", metavar="CODES")
    add("tilt", "the angle by which the slices are tilted", type=float, metavar="DEGREES")

    own = parser.add_argument_group("your own head and protocol").add_argument
    own(
        "--from-derivatives",
        type=named_file,
        metavar="MSSH",
        help="use this _desc-shard_mssh.nii.gz as the true head, with the gradient table and slice "
        "timing of its scan",
    )
    own(
        "--motion-from",
        type=named_file,
        metavar="TSV",
        help="with --from-derivatives: take the motion and the dropouts from any scan's "
        "_desc-shots_timeseries.tsv",
    )
    add_threads(parser)
    parser.set_defaults(tool=_simulate)


def add_score(parser: argparse.ArgumentParser) -> None:
    parser.description = "Measure how well the motion and signal of a simulation were recovered."
    add = parser.add_argument
    add("case", type=absolute_path, metavar="CASE", help="the folder that shard simulate wrote")
    add("out", type=absolute_path, metavar="OUT_DIR", help="the folder that shard-bids wrote")
    add("--json", action="store_true", help="print the scores as JSON")
    parser.set_defaults(tool=_score)


def _simulate(args: argparse.Namespace) -> None:
    spec = _spec_from(args)
    if args.from_derivatives:
        from shard_nipype.simulation.from_derivatives import simulate_from_derivatives

        options = {"motion_from": args.motion_from, "threads": threads_of(args)}
        simulate_from_derivatives(args.case, args.from_derivatives, spec, **options)
    else:
        from shard_nipype.simulation.dataset import simulate_dataset

        simulate_dataset(args.case, spec)
    print(f"The dataset is in {args.case / 'bids'}, and its truth in {args.case / 'truth'}.")


def _spec_from(args: argparse.Namespace) -> Simulation:
    given = {f.name: getattr(args, f.name) for f in fields(Simulation) if f.name in args}
    if args.motion_from and not args.from_derivatives:
        raise WrongCall(
            "--motion-from", "applies only together with --from-derivatives", "Add that option."
        )
    for option, used, excluded in (
        ("--from-derivatives", args.from_derivatives, PHANTOM_ONLY),
        ("--motion-from", args.motion_from, ("motion", "dropouts", "turn")),
    ):
        if used and (clashes := [name for name in excluded if name in given]):
            raise WrongCall(
                option,
                f"cannot be combined with --{clashes[0].replace('fieldmap', 'no-fieldmap')}",
                "Leave that option out.",
            )
    try:
        return Simulation(**given)
    except InputError as error:
        raise WrongCall(f"--{error.source}", error.cause, error.mend) from None


def _score(args: argparse.Namespace) -> None:
    from shard_nipype.simulation.score import score

    result = score(args.case, args.out)
    if args.json:
        print(json.dumps(result, indent=2))
        return
    for name, figures in result["scans"].items():
        print(name, *_in_words(figures), sep="\n  ")
    for name in result["missing"]:
        print(f"{name} has no corrected series.")


def _in_words(figures: dict[str, Any]) -> list[str]:
    lines = [
        "The motion was found to within {translation_mm:.2f} mm and {rotation_degrees:.2f}° "
        "(root mean square).".format(**figures),
        "The signal's error is {signal_percent:.2f}% of the mean b=0; uncorrected, it was "
        "{uncorrected_percent:.2f}%.".format(**figures),
    ]
    for tissue in ("white", "grey"):
        biases = {name: figures[f"{tissue}_{name}_bias_percent"] for name in ("fa", "md", "mk")}
        known = [f"{name.upper()} {x:+.1f}%" for name, x in biases.items() if x is not None]
        if known:
            lines.append(f"Bias in {tissue} matter: {', '.join(known)}.")
    kinds = {
        "dropouts": "dropouts",
        "clean": "clean shots",
        "blotched": "shots with local signal loss",
    }
    shares = [(figures[f"{key}_rejected"], kind) for key, kind in kinds.items()]
    rejected = [f"{share:.1%} of the {kind}" for share, kind in shares if share is not None]
    return [*lines, f"Rejected: {', '.join(rejected)}."]
