"""Write docs/reference.md from the public docstrings: `python benchmarks/reference.py`.

Their doctests are left out, since docs/python.md shows the same calls.
"""

import importlib
import inspect
import re
import textwrap
from collections import Counter
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

import shard_nipype
from shard_nipype import interfaces

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
# The public names, by their module within `shard_nipype`.
PUBLIC = {
    "": shard_nipype.__all__,
    ".pipeline.arrays": ["Corrected"],
    ".io.plan": ["plan_dataset", "plan_files"],
    ".preprocessing.denoise": ["denoise"],
    ".preprocessing.gibbs": ["degibbs"],
    ".workflows.scan": ["init_scan_wf"],
    ".workflows.epoch": ["init_epoch_wf"],
    ".interfaces": interfaces.__all__,
    ".simulation.dataset": ["Simulation", "simulate_dataset"],
    ".simulation.score": ["score"],
}
INTRODUCTION = """\
# Python reference

These names are public, and keep working in later releases. Everything else is private, including
the nodes inside a workflow. [Python](python.md) has examples. `load_settings` can also be imported
from `io.config`, `InputError` from `errors`, `Denoise` from `interfaces.denoise`, and `Degibbs`
from `interfaces.gibbs`. Of `Corrected`, only the attributes are public. Paths are `pathlib.Path`
objects. `python benchmarks/reference.py` writes this page from the docstrings.
"""
_WIDTH = 100
Entry = tuple[str, str, str]  # a name, its type or values, and its meaning


def listing(title: str, entries: Iterable[Entry]) -> str:
    lines = (
        " ".join(f"- `{name}`{f', {kind}' * bool(kind)}: {meaning}".split())
        for name, kind, meaning in entries
    )
    return "\n".join([f"**{title}**", "", *lines])


def section(title: str, text: str) -> str:
    if title == "References":
        return re.sub(r"(?s)(.*?),.*doi:(\S+)", r"Reference: [\1](https://doi.org/\2).", text)
    # numpydoc's `name : type` lines, each above its description. The signature shows the defaults.
    lines = text.replace(", optional", "")
    return listing(title, re.findall(r"^(\S.*?)(?: : (.*))?\n((?: .*\n?)+)", lines, re.M))


def trait_entries(spec: Any) -> list[Entry]:
    """Those of a Nipype specification, the mandatory ones first."""
    entries = []
    for name, trait in spec.traits(transient=None).items():
        if name == "code_version":  # only for Nipype's cache
            continue
        if not trait.desc:
            raise ValueError(f"{type(spec).__name__}.{name} has no description")
        notes = ["required"] if trait.mandatory else []
        if choices := getattr(trait.trait_type, "values", None):
            notes.append(", ".join(f"`{choice}`" for choice in choices))
        if trait.usedefault:
            notes.append(f"default `{getattr(spec, name)}`")
        entries.append((not trait.mandatory, name, "; ".join(notes), trait.desc))
    return [entry[1:] for entry in sorted(entries)]


@cache
def shared_inputs() -> list[Entry]:
    """Those that several interfaces have alike, with one meaning for a name."""
    specs = (getattr(interfaces, name).input_spec() for name in interfaces.__all__)
    counts = Counter(entry for spec in specs for entry in trait_entries(spec))
    commonest = {entry[0]: entry for entry, count in counts.most_common()[::-1] if count > 1}
    return sorted(commonest.values())


def traits(target: Any) -> list[str]:
    inputs = trait_entries(target.input_spec())
    own = [entry for entry in inputs if entry not in shared_inputs()]
    shared = ", ".join(
        f"`{name}`" + " (required)" * ("required" in kind)
        for name, kind, meaning in inputs
        if (name, kind, meaning) not in own
    )
    return [
        listing("Inputs", own) + f"\n- Shared: {shared}",
        listing("Outputs", trait_entries(target.output_spec())),
    ]


def call(name: str, target: Any) -> str:
    """The signature without its types, which the list of parameters gives."""
    parameters = inspect.signature(target).parameters.values()
    bare = inspect.Signature([each.replace(annotation=each.empty) for each in parameters])
    return f"```text\n{textwrap.fill(f'{name}{bare}', _WIDTH, subsequent_indent='    ')}\n```"


def heading(name: str) -> str:
    """`denoise` and `Denoise` need different anchors."""
    return f"{name} interface" if name in interfaces.__all__ else name


def link(name: str) -> str:
    return f"[`{name}`](#{heading(name).lower().replace(' ', '-')})"


def describe(module: str, name: str) -> str:
    target = getattr(importlib.import_module(module), name)
    summary, *rest = re.split(r"\n\n(\w+)\n-+\n", inspect.getdoc(target) or "")
    pairs = zip(rest[::2], rest[1::2], strict=True)
    sections = [section(title, text) for title, text in pairs if title != "Examples"]
    if hasattr(target, "input_spec"):
        parts = [summary, *traits(target), *sections]
    else:
        parts = [call(name, target)] * ("Attributes" not in rest) + [summary, *sections]
    return "\n\n".join([f"### {heading(name)}", *parts])


def page() -> str:
    index = ", ".join(link(name) for names in PUBLIC.values() for name in names)
    parts = [INTRODUCTION + "\n" + index]
    for module, names in PUBLIC.items():
        parts += [f"## `shard_nipype{module}`"]
        if module == ".interfaces":
            parts += [listing("Shared inputs", shared_inputs())]
        parts += [describe(f"shard_nipype{module}", name) for name in names]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
