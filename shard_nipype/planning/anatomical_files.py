"""What QSIPrep, sMRIPrep or NiBabies made of an anatomical image, found by name beside it."""

import re
from pathlib import Path

from shard_nipype.io.names import Entities, entities_of, without
from shard_nipype.io.sidecars import Dataset

CONTRASTS = ("T1w", "T2w")
OWN_SPACES = (None, "ACPC", "orig", *CONTRASTS)  # spaces that are not warped to a template

_NOT_TEMPLATES = re.compile(r"ACPC|T[12]w|anat|orig|intramodal|fsnative|scanner")
# Entities that tell the products of one image apart. The others name that image.
_OF_PRODUCTS = ("space", "desc", "label", "from", "to", "mode", "suffix")


def contrast_of(image: Path) -> str:
    suffix = entities_of(image).get("suffix")
    return suffix if suffix in CONTRASTS else "T2w" if "t2w" in image.name.lower() else "T1w"


def space_of(image: Path) -> str:
    """The label of the image's space: ACPC where that is its own, and else its contrast."""
    return "ACPC" if entities_of(image).get("space") == "ACPC" else contrast_of(image)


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


def _products(image: Path) -> dict[Path, Entities]:
    own = without(entities_of(image), *_OF_PRODUCTS)
    files = Dataset(image.parent).files(image.parent) if own else {}
    return {path: each for path, each in files.items() if without(each, *_OF_PRODUCTS) == own}
