"""docs/warnings.md against the warnings in the source.

A warning is recognised by where its text goes: into a `Finding`, `warn`, `warning`, a list of
warnings or notes, or a returned list of sentences.
"""

import ast
import re
from pathlib import Path

import pytest

from shard_nipype.finding import SEVERITIES

ROOT = Path(__file__).parents[1]
FOLDERS = ("shard_nipype", "interfaces", "workflows")
SINK = re.compile(r"Finding|.*\.(warn|warning)|(.*warnings.*|messages|notes)\.append")


def texts(node):
    """The pieces of literal text within a node."""
    found = (each.value for each in ast.walk(node) if isinstance(each, ast.Constant))
    return [value for value in found if isinstance(value, str)]


def is_sentence(node):
    return isinstance(node, ast.JoinedStr | ast.Constant) and any(
        re.search(r"\w\.( |$)", text) for text in texts(node)
    )


def messages(function):
    """The expressions in a function that become warnings."""
    returns_sentences = re.search(
        r"list\[str\]|tuple\[str, \.\.\.\]", ast.unparse(function.returns)
    )
    for node in ast.walk(function):
        if isinstance(node, ast.Call) and SINK.fullmatch(ast.unparse(node.func)):
            yield ast.Tuple(node.args, lineno=node.lineno)
        elif isinstance(node, ast.AugAssign) and "warnings" in ast.unparse(node.target):
            yield node.value
        elif isinstance(node, ast.Return) and node.value and returns_sentences:
            yield from filter(is_sentence, ast.iter_child_nodes(node.value))


def with_local_text(message, function):
    """A message's text, with that of the local variables which it names."""
    names = {each.id for each in ast.walk(message) if isinstance(each, ast.Name)}
    found = texts(message)
    for node in ast.walk(function):
        if isinstance(node, ast.Assign | ast.AugAssign):
            target = node.targets[0] if isinstance(node, ast.Assign) else node.target
            found += texts(node.value) if ast.unparse(target) in names else []
    return found


@pytest.fixture(scope="module")
def source():
    paths = sorted(path for folder in FOLDERS for path in (ROOT / folder).rglob("*.py"))
    return {path.relative_to(ROOT): ast.parse(path.read_text()) for path in paths}


@pytest.fixture(scope="module")
def quoted():
    return re.findall(r"“(.*?)”", (ROOT / "docs" / "warnings.md").read_text())


def test_every_quoted_phrase_is_in_the_source(source, quoted):
    written = []
    for tree in source.values():
        statements = (node.value for node in ast.walk(tree) if isinstance(node, ast.Expr))
        docstrings = {node.value for node in statements if isinstance(node, ast.Constant)}
        written += set(texts(tree)) - docstrings
    everything = "\n".join(written)
    assert quoted
    assert [phrase for phrase in quoted if phrase not in everything] == []


def test_every_warning_is_quoted(source, quoted):
    found = {
        f"{path}:{message.lineno}": "\n".join(with_local_text(message, function))
        for path, tree in source.items()
        for function in ast.walk(tree)
        if isinstance(function, ast.FunctionDef) and function.returns
        for message in messages(function)
    }
    worded = {place: text for place, text in found.items() if re.search(r"[a-z]+ [a-z]+", text)}
    assert len(worded) > len(quoted) / 2, "the warnings are no longer recognised"
    missing = [place for place, text in worded.items() if not any(x in text for x in quoted)]
    assert missing == []


@pytest.fixture(scope="module")
def rows():
    """The severities and the phrases of each code."""
    page = (ROOT / "docs" / "warnings.md").read_text()
    found = re.findall(r"^\| `([a-z0-9-]+)` \| ([a-z, ]+) \| (.*?) \|", page, re.MULTILINE)
    assert len({code for code, *_ in found}) == len(found), "a code has two rows"
    return {code: (set(x.split(", ")), re.findall("“(.*?)”", says)) for code, x, says in found}


@pytest.fixture(scope="module")
def coded(source):
    """Each call that is given a code and a severity, as (code, severities, its function)."""
    return [
        (call.args[0].value, set(texts(call.args[1])) & set(SEVERITIES), function)
        for tree in source.values()
        for function in ast.walk(tree)
        if isinstance(function, ast.FunctionDef)
        for call in ast.walk(function)
        if isinstance(call, ast.Call) and re.fullmatch(r"Finding|.*\.warn", ast.unparse(call.func))
        if len(call.args) == 3 and isinstance(call.args[0], ast.Constant)
    ]


def test_every_code_has_a_row_with_its_severities(coded, rows):
    given = {}
    for code, severities, _ in coded:
        given.setdefault(code, set()).update(severities)
    assert given == {code: row[0] for code, row in rows.items()}


def test_a_row_quotes_the_warning_that_has_its_code(coded, rows):
    elsewhere = {"metadata-ignored"}  # its sentence is that of an error
    for code, _, function in coded:
        text = "\n".join(texts(function))
        assert code in elsewhere or any(phrase in text for phrase in rows[code][1]), code


def test_every_warning_about_a_scan_has_a_code():
    page = (ROOT / "docs" / "warnings.md").read_text()
    uncoded = {part.splitlines()[0] for part in page.split("\n## ") if "\n| “" in part}
    others = {
        "Files that are left out",
        "The group level",
        "Running and clusters",
        "Single commands",
    }
    assert uncoded == others
