"""Write docs/reference.md from the public docstrings: `python benchmarks/reference.py`."""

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
the nodes inside a workflow. [Python](python.md) shows how the names are used together.
`load_settings` can also be imported from `io.config`, `InputError` from `errors`, `Denoise` from
`interfaces.denoise`, and `Degibbs` from `interfaces.gibbs`. Of `Corrected`, only the attributes are
public. Paths are `pathlib.Path` objects.

This page is written from the docstrings by `python benchmarks/reference.py`.
"""
_WIDTH = 100


def table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    titles, *body = (
        [" ".join(cell.replace("|", r"\|").split()) for cell in row] for row in (header, *rows)
    )
    first, *rest = (f"| {' | '.join(row)} |" for row in (titles, *body))
    return "\n".join([first, "|" + "---|" * len(titles), *rest])


def entries(title: str, text: str) -> str:
    """A numpydoc list of `name : type` lines, each above its indented description."""
    rows = []
    for head, description in re.findall(r"^(\S.*)\n((?: .*\n?)+)", text, re.M):
        name, _, kind = head.partition(" : ")
        rows.append([f"`{name}`", kind, description])
    if not any(kind for _, kind, _ in rows):
        return table([title.lower(), "meaning"], [row[::2] for row in rows])
    return table([title.lower(), "type or shape", "meaning"], rows)


def section(title: str, text: str) -> str:
    if title == "References":
        return re.sub(r"(?s)(.*?),.*doi:(\S+)", r"Reference: [\1](https://doi.org/\2).", text)
    if title == "Examples":
        words, prompt, code = text.partition(">>>")
        return f"{words}```pycon\n{prompt}{code}\n```"
    return entries(title, text)


def trait_rows(spec: Any) -> list[tuple[str, str, str]]:
    """The name, values and meaning of a Nipype specification's traits, the mandatory ones first."""
    rows = []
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
        rows.append((not trait.mandatory, f"`{name}`", "; ".join(notes), trait.desc))
    return [row[1:] for row in sorted(rows)]


@cache
def common_inputs() -> list[tuple[str, str, str]]:
    """The optional ones that several interfaces have alike."""
    specs = (getattr(interfaces, name).input_spec() for name in interfaces.__all__)
    counts = Counter(row for spec in specs for row in trait_rows(spec) if "required" not in row[1])
    commonest = {row[0]: row for row, count in counts.most_common()[::-1] if count > 1}
    return sorted(commonest.values())


def traits(target: Any) -> list[str]:
    inputs, outputs = trait_rows(target.input_spec()), trait_rows(target.output_spec())
    own = [row for row in inputs if row not in common_inputs()]
    common = ", ".join(row[0] for row in inputs if row not in own)
    return [
        table(["inputs", "values", "meaning"], own),
        f"It also takes {common}.",
        table(["outputs", "meaning"], [row[::2] for row in outputs]),
    ]


def call(name: str, target: Any) -> str:
    """The signature without its types, which the table of parameters gives."""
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
    sections = [section(*pair) for pair in zip(rest[::2], rest[1::2], strict=True)]
    if hasattr(target, "input_spec"):
        parts = [summary, *traits(target), *sections]
    else:
        parts = [call(name, target)] * ("Attributes" not in rest) + [summary, *sections]
    return "\n\n".join([f"### {heading(name)}", *parts])


def page() -> str:
    index = table(
        ["module", "names"],
        ([f"`shard_nipype{key}`", ", ".join(map(link, names))] for key, names in PUBLIC.items()),
    )
    parts = [INTRODUCTION + "\n" + index]
    for module, names in PUBLIC.items():
        parts += [f"## `shard_nipype{module}`"]
        if module == ".interfaces":
            parts += [
                "These inputs are common to several.",
                table(["inputs", "values", "meaning"], common_inputs()),
            ]
        parts += [describe(f"shard_nipype{module}", name) for name in names]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
