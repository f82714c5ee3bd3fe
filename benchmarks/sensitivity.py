"""Halves and doubles each tuned number of the correction, and reports what that does to the errors.

    python benchmarks/sensitivity.py FOLDER [--only TEXT ...]
    python benchmarks/sensitivity.py --list

A tuned number is a literal in `FILES`: a named constant, a default, or part of an expression.
These are not tuned:

- mathematics, physics, file formats and the sizes of batches, as listed in `NOT_TUNED`;
- guards against division by zero, which are numbers up to 1e-5 or from 1e6;
- indices, and the bounds of settings;
- within expressions, the `PLAIN` numbers, which are dimensions, squares and halves, except in the
  places that `PLAIN_BUT_TUNED` lists.

A constant is changed as an attribute of the modules that hold it. Those that are read on import
cannot be, nor can literals in expressions, so these are only listed. Results are kept in FOLDER and
not found again, so use a new folder after changing the code.
"""

import argparse
import ast
import logging
import re
import sys
from collections import Counter
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

from small_cases import CASES, ERRORS, Results, errors_on, simulated

import shard_nipype

PACKAGE = Path(shard_nipype.__file__).parent
FILES = (
    "motion/*.py",
    "outliers/*.py",
    "scanner/*.py",
    "model/*.py",
    "pipeline/*.py",
    "screening/*.py",
    "quality/*.py",
    "method.py",
    "constants.py",
)
PLAIN = (0, 0.5, 1, 2, 3, 4, 6)
# Constants and functions, by name.
NOT_TUNED = re.compile(
    r"_CHI2_MEDIAN|EIGHTH_DERIVATIVE|HARMONICS|_INT16|_TURN|THIN|_NO_DATA|FULL_WEIGHT|_COSINES"
    r"|_ISOTROPIC|_FASTEST_DIFFUSION|_PERFUSION|_ACROSS|_ALONG|Order|PAPER|_WAVES|Gap|_BATCH|.*_AT_ONCE|_VOXELS|_PATTERNS"
    r"|field_design|volume_strengths|sh_basis|_bands"
    r"|_System|_field_system|_TINY"
    r"|describe_volumes|enlarge|.*_PER_(SIGMA|MAD)|LEAST_TO_DENOISE|LEAST_FOR_PATCHES"
)
NOT_TUNED_HERE = re.compile(
    r"0\.618034|99 if|// 255|, 180\)|\[[04], [\d, ]+\]|\] \* [35]|maxsize=16|10\.0 \*\*"
    r"|np\.arange\(-4, 5\)|zeros\(\(5,|-1, 36"
    r"|reshape\(7|count \+ 7|len\(moved\) - 7|np\.repeat\(\[1, 2\]|0\.8 \* \(expected"
)
PLAIN_BUT_TUNED = re.compile(
    r"iterations=[23]\)|2 \* sigma|\(4, 1\)|0\.5 if epoch|\[:4\]|range\(4\):|2 \* _LOCAL"
    r"|- 2 \* np\.median|2 \* np\.quantile|4 \* sigma\)|np\.log\(3\)|sum\(\) \+ 2\)|> 2$"
    r"|2 \* threshold|2 \* _DIP|1 / 3, 1|\*= 3|3 \* MAX_CONDITION|4 \* ndimage|stiffness / 4"
    r"|fit, 3\)|0\.5 \* shell|, 1\), 0\.5\)|\(0\.5, 1|size // 4|volumes\) // 4|\[: 3 - level"
    r"|-3 \* len|else 2$|2 \* trial|len\(side\) > 3|sums, 4,|rings // 4|scan, 4\)"
    r"|uniform_filter\(image, 3|\[0\.5\]|arange\(0\.5, 4|modes\(4|_MODES, [23]\)(\.|$)"
)
# The case to try, by file; for the others it is "dropouts".
CASE_OF_FILES = {
    "turn": "tracking|thumbnails|places|small_shells|gaps|shell_frames|align",
    "no field map": "field_(basis|estimate|scale|solver|views)|b0",
    "scanner": "scanner/|systematic|volume_shifts",
    "no shells": "radial|directions",
}
# A change of any error by more than this share matters. FA and signal are far steadier than poses.
MATTERS = {"mm": 0.05, "degrees": 0.05, "signal": 0.01, "fa": 0.02}


@dataclass(frozen=True)
class Number:
    name: str
    file: str
    named: bool
    constant: str | None  # its name, if that is all there is to change

    @contextmanager
    def scaled(self, factor):
        """A whole number stays whole."""
        module = sys.modules["shard_nipype." + self.file.removesuffix(".py").replace("/", ".")]
        value, ours = getattr(module, self.constant), [module]
        if not self.constant.startswith("_"):
            ours = [x for name, x in sys.modules.items() if name.startswith("shard_nipype.")]
        with ExitStack() as stack:
            for each in (x for x in ours if vars(x).get(self.constant) is value):
                stack.enter_context(
                    mock.patch.object(each, self.constant, type(value)(value * factor))
                )
            _clear_caches(ours)
            yield
        _clear_caches(ours)


def _clear_caches(modules):
    for value in (x for module in modules for x in vars(module).values()):
        if callable(getattr(value, "cache_clear", None)) and "kernels" not in value.__module__:
            value.cache_clear()


def tuned_numbers():
    numbers, seen = [], Counter()
    for path in (x for pattern in FILES for x in sorted(PACKAGE.glob(pattern))):
        file, tree = str(path.relative_to(PACKAGE)), ast.parse(text := path.read_text())
        lines, on_import = text.split("\n"), set(_read_on_import(tree))
        for node, parents in _literals(tree, ()):
            scopes = [name for x in parents if (name := _name_of(x, node, parents))]
            named = not any(isinstance(x, ast.FunctionDef) for x in parents)
            if any(map(NOT_TUNED.fullmatch, scopes)) or not _is_tuned(node, parents, lines, named):
                continue
            name = f"{file} {'.'.join(scopes)} {node.value:g}"
            seen[name] += 1
            name += f" #{seen[name]}" * (seen[name] > 1)
            constant = (
                scopes[0] if _is_alone(node, parents) and scopes[0] not in on_import else None
            )
            numbers.append(Number(name, file, named, constant))
    return numbers


def _is_alone(node, parents):
    """Whether it is the whole value of a module's constant."""
    statement = parents[1]
    if not isinstance(statement, ast.Assign):
        return False
    return node in (statement.value.elts if len(_targets(statement)) > 1 else [statement.value])


def _read_on_import(node):
    if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load):
        yield node.id
    for child in [node.args] if isinstance(node, ast.FunctionDef) else ast.iter_child_nodes(node):
        yield from _read_on_import(child)


def _literals(node, parents):
    if isinstance(node, ast.Constant) and type(node.value) in (int, float):
        yield node, parents
    for child in ast.iter_child_nodes(node):
        yield from _literals(child, (*parents, node))


def _targets(statement):
    names = (x for x in ast.walk(statement) if isinstance(x, ast.Name))
    return [x.id for x in names if isinstance(x.ctx, ast.Store)] or [statement.name]


def _name_of(scope, node, parents):
    if isinstance(scope, ast.FunctionDef | ast.ClassDef):
        return scope.name
    local = any(isinstance(x, ast.FunctionDef) for x in parents)
    if local or not isinstance(scope, ast.Assign | ast.AnnAssign):
        return ""
    names = _targets(scope)
    values = scope.value.elts if len(names) > 1 and hasattr(scope.value, "elts") else []
    return next((x for x, y in zip(names, values, strict=False) if node in ast.walk(y)), names[0])


def _is_tuned(node, parents, lines, named):
    value, line, parent = node.value, lines[node.lineno - 1], parents[-1]

    def within(pattern):
        start = len(line.encode()[: node.col_offset].decode())
        return any(x.start() <= start < x.end() for x in pattern.finditer(line.split("  #")[0]))

    if not 1e-5 < value < 1e6 or within(NOT_TUNED_HERE):
        return False
    if within(PLAIN_BUT_TUNED) and value != 1:
        return True
    if isinstance(parent, ast.keyword) and parent.arg in (
        "ge",
        "gt",
        "le",
        "min_length",
        "max_length",
    ):
        return False
    indices = (x.slice for x in parents if isinstance(x, ast.Subscript))
    if isinstance(value, int) and any(node in ast.walk(index) for index in indices):
        return False
    whole = all(isinstance(x, ast.Assign | ast.AnnAssign | ast.Tuple) for x in parents[1:])
    setting = isinstance(parent, ast.keyword) or "np.radians(" in line
    default = isinstance(parent, ast.arguments) and value != 1
    return value not in PLAIN or default or (named and (whole or setting))


def changes(results, number):
    """(change over what `MATTERS`, change, error, case, factor) of its runs, the largest first."""
    found = []
    for case in CASES:
        for factor in (0.5, 2):
            result = results.get(f"{number.name} | {case} | {factor}", {})
            for error in ERRORS if "mm" in result else ():
                change = result[error] / results[case][error] - 1
                found.append((abs(change) / MATTERS[error], change, error, case, factor))
    return sorted(found, reverse=True)


def sweep(folder, results, numbers):
    for number in (x for x in numbers if x.constant):
        case = next(
            (x for x, files in CASE_OF_FILES.items() if re.search(files, number.file)), "dropouts"
        )
        path = simulated(folder, case, CASES[case])
        if case not in results:
            results[case] = errors_on(path, CASES[case])
        for factor in (0.5, 2):
            if (key := f"{number.name} | {case} | {factor}") not in results:
                with number.scaled(factor):
                    try:
                        results[key] = errors_on(path, CASES[case])
                    except Exception as error:  # such as an odd order, or a share above 1
                        results[key] = {"failed": repr(error)[:200]}


def report(results, numbers):
    print("| number | cases | largest change | in | case | factor |\n" + "|---" * 6 + "|")
    kinds = Counter()
    for number in sorted(numbers, key=lambda x: changes(results, x)[:1], reverse=True):
        if found := changes(results, number):
            size, change, *where = found[0]
            cells = number.name, len({x[3] for x in found}), f"{change:+.1%}", *where
            kinds["matter" if size > 1 else "change little" if size else "change nothing"] += 1
        else:
            cells = number.name, 0, "not varied", "", "", ""
            kinds["were not varied"] += 1
        print("| " + " | ".join(map(str, cells)) + " |")
    print("\n" + "; ".join(f"{count} {kind}" for kind, count in kinds.items()))


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the numbers' names")
    parser.add_argument("--list", action="store_true", help="only list the numbers")
    args = parser.parse_args()
    if not (args.list or args.folder):
        parser.error("give a folder, or --list")
    logging.disable(logging.WARNING)
    numbers = [x for x in tuned_numbers() if any(part in x.name for part in args.only)]
    if args.list:
        print("\n".join(number.name for number in numbers))
    else:
        results = Results(args.folder / "sensitivity.jsonl")
        sweep(args.folder, results, numbers)
        report(results, numbers)
    named = sum(number.named for number in numbers)
    print(f"{len(numbers)} tuned numbers: {named} named, {len(numbers) - named} in expressions")


if __name__ == "__main__":
    main()
