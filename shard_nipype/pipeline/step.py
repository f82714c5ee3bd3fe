"""A row of the table of steps, and running such rows in memory."""

import inspect
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from shard_nipype.model.slices import in_memory, zeros
from shard_nipype.parallel import serial_blas
from shard_nipype.settings import Settings

Values = dict[str, Any]

REPORT, REPORTS = "report", "reports"  # each step's report is added to those before it

_signature = cache(inspect.signature)


@dataclass(frozen=True, repr=False)
class Step:
    """A call of `function`, whose arguments are the latest values of the names in `takes`.

    One that no step has given is None. `a=b` passes the value b as the argument a; in `gives`, it
    keeps the result a as the value b. Several results come as a dict. A function also gets any of
    these that it names: settings, method, threads, allocate, create and folder.
    """

    name: str
    function: Callable[..., Any]
    takes: str
    gives: str
    options: Mapping[str, Any] = field(default_factory=dict)  # more arguments
    when: bool = True
    unless: str = ""  # a value that skips the step if it turns out to be true
    run: int | None = None  # it takes and gives only this run's item of each list

    def __repr__(self) -> str:
        """All that decides the results, for Nipype's cache."""
        return repr((self.function.__qualname__, self.takes, self.gives, self.options, self.run))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Step":
        return self  # Nipype copies each node's inputs, several times over.

    @property
    def inputs(self) -> list[tuple[str, str]]:
        """Pairs of an argument's name and a value's."""
        return _pairs(self.takes)

    @property
    def outputs(self) -> list[tuple[str, str]]:
        """Pairs of a result's name and a value's."""
        return _pairs(self.gives)

    def asks_for(self, name: str) -> bool:
        return name in _signature(self.function).parameters

    def call(self, arguments: Values, context: Values) -> Values:
        """The results by their names."""
        shared = {name: value for name, value in context.items() if self.asks_for(name)}
        found = self.function(**shared | arguments | dict(self.options))
        names = {name for name, _ in self.outputs}
        return found if len(names) > 1 else {names.pop(): found}


@dataclass(frozen=True)
class Stage:
    """Steps that are a workflow of their own in the graph."""

    name: str
    steps: Sequence[Step]


Table = Sequence[Step | Stage]


def _pairs(words: str) -> list[tuple[str, str]]:
    return [(word.partition("=")[0], word.rpartition("=")[2]) for word in words.split()]


def steps_in(table: Table) -> Iterator[Step]:
    """Those whose condition holds, in order."""
    for row in table:
        if isinstance(row, Stage):
            yield from steps_in(row.steps)
        elif row.when:
            yield row


def run_in_memory(
    table: Table, values: Values, settings: Settings, *, keep: Collection[str], threads: int = 1
) -> Values:
    """The values to `keep`, from those that are given at first. Others go after their last use."""
    steps, values = list(steps_in(table)), {REPORTS: []} | values
    context = {"settings": settings, "method": settings.method, "threads": threads}
    context |= {"allocate": in_memory, "create": zeros}
    with serial_blas():
        for index, step in enumerate(steps):
            if not values.get(step.unless):
                _run(step, values, context)
            later = steps[index + 1 :]
            needed = {name for x in later for _, name in x.inputs} | {x.unless for x in later}
            values = {x: y for x, y in values.items() if x in {*needed, *keep, REPORTS}}
    return {name: values.get(name) for name in keep}


def _run(step: Step, values: Values, context: Values) -> None:
    arguments: Values = {argument: values.get(name) for argument, name in step.inputs}
    if step.run is not None:
        arguments = {argument: items[step.run] for argument, items in arguments.items()}
    else:  # so that an old series is not held beside the new one
        values.update({name: None for _, name in step.outputs})
    found = step.call(arguments, context)
    for result, name in step.outputs:
        if name == REPORT:
            values[REPORTS] += found[result] if isinstance(found[result], list) else [found[result]]
        elif step.run is None:
            values[name] = found[result]
        else:
            items = values.get(name) or []
            values[name] = [*items[: step.run], found[result], *items[step.run + 1 :]]
