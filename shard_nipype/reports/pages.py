"""Filling in the templates. Everything that goes into a page is escaped."""

import base64
import math
from functools import cache
from typing import Any
from urllib.parse import quote

from jinja2 import Environment, PackageLoader, StrictUndefined

from shard_nipype import __version__
from shard_nipype.outputs.stored_tables import number


def data_uri(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def page_name(subject: str) -> str:
    return f"sub-{subject}.html"


def local_link(path: str, anchor: str = "") -> str:
    """A link to a file beside the page, which no label can turn into any other address."""
    link = quote(path.lstrip("/"), errors="replace")
    return link + (f"#{quote(anchor, errors='replace')}" if anchor else "")


def rounded(value: Any, factor: float = 1.0) -> str:
    """A number to be read at a glance: three digits at most, unless it is large."""
    value = number(value) * factor
    if math.isnan(value):
        return "n/a"
    decimals = 0 if abs(value) >= 100 else 1 if abs(value) >= 10 else 2
    return f"{value:.{decimals}f}"


def _tick(value: float) -> str:
    text = f"{value:.0f}" if 100 <= abs(value) < 1e6 else f"{value:.4g}"
    return text.replace("e-0", "e-").replace("e+0", "e").replace("-", "−")


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("shard_nipype.reports"),
        autoescape=True,
        undefined=StrictUndefined,
        optimized=False,  # Few pages are rendered, so compiling is what costs.
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(rounded=rounded, tick=_tick)
    return environment


def compile_scan_page() -> None:
    """Ahead of the processes that will each render it once."""
    for name in ("base", "subject", "scan", "chart"):
        _environment().get_template(f"{name}.html")


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(version=__version__, **values)
