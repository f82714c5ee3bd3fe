"""What QSIPrep, sMRIPrep or NiBabies made of an anatomical image, found by name beside it."""

import re
from collections.abc import Iterable
from pathlib import Path

from shard_nipype.io.names import Entities, entities_of, stem_of, without
from shard_nipype.io.sidecars import Dataset

CONTRASTS = ("T1w", "T2w")
OWN_SPACES = (None, "ACPC", "orig", *CONTRASTS)  # spaces that are not warped to a template

_NOT_TEMPLATES = re.compile(r"ACPC|T[12]w|anat|orig|intramodal|fsnative|scanner")
_QSIRECON_TEMPLATES = re.compile(r"MNI152NLin2009cAsym|MNIInfant(\+\w+)?")
# Entities that tell the products of one image apart. The others name that image.
_OF_PRODUCTS = ("space", "desc", "label", "from", "to", "mode", "suffix")


def contrast_of(image: Path) -> str:
    suffix = entities_of(image).get("suffix")
    return suffix if suffix in CONTRASTS else "T2w" if "t2w" in image.name.lower() else "T1w"


def space_of(image: Path) -> str:
    """The label of the image's space: the one in its name, and else its contrast."""
    space = entities_of(image).get("space", "")
    return space if space in ("ACPC", *CONTRASTS) else contrast_of(image)


def template_transforms(image: Path) -> list[Path]:
    """The transforms from the image's space to any template, and back."""
    own = space_of(image)
    return [
        path
        for path, entities in _products(image).items()
        if entities["suffix"] == "xfm"
        and own in (ends := {entities.get("from", own), entities.get("to", own)})
        and any(not _NOT_TEMPLATES.fullmatch(end) for end in ends)
    ]


def serves_qsirecon(transforms: Iterable[Path]) -> bool:
    """Whether they lead to one of its two templates, and back."""
    named = [entities_of(path) for path in transforms if path.suffix == ".h5"]
    to, back = ({entities.get(end, "") for entities in named} for end in ("to", "from"))
    return any(map(_QSIRECON_TEMPLATES.fullmatch, to & back))


def images_in_its_space(image: Path, *suffixes: str) -> list[Path]:
    """Those that name the space come first. One that names none may be in another image's."""
    products = _products(image)
    return [
        path
        for space in (space_of(image), None)
        for path in Dataset(image.parent).images(image.parent)
        if path in products
        and products[path]["suffix"] in suffixes
        and products[path].get("space") == space
    ]


def name_of_copy(product: Path, image: Path, space: str) -> str:
    """Its name after `sub-` and `ses-`, among outputs that call the image's space `space`."""
    entities = entities_of(product)
    suffix, own = entities["suffix"], space_of(image)
    kept = {key: label for key, label in entities.items() if key in _OF_PRODUCTS}
    named = {
        key: space if key in ("from", "to") and label == own else label
        for key, label in without(kept, "space", "suffix").items()
    }
    if space == "ACPC" and suffix != "xfm":  # QSIRecon looks for no other space in `anat`
        named = {"space": space} | named
    words = (f"{key}-{label}" for key, label in named.items())
    return "_".join([*words, suffix]) + product.name.removeprefix(stem_of(product))


def _products(image: Path) -> dict[Path, Entities]:
    own = without(entities_of(image), *_OF_PRODUCTS)
    files = Dataset(image.parent).files(image.parent) if own else {}
    return {path: each for path, each in files.items() if without(each, *_OF_PRODUCTS) == own}
