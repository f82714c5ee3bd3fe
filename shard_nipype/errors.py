"""The error for unusable input, and the way in which messages list volumes."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import groupby
from os import PathLike

in_command = ContextVar("in_command", default=False)


class InputError(ValueError):
    """The error for input that cannot be used. It is a `ValueError`.

    Attributes
    ----------
    source : str
        The file, option or argument that is at fault.
    cause : str
        What is wrong with it.
    mend : str
        The remedy.
    """

    def __init__(self, source: str | PathLike[str], cause: str, mend: str) -> None:
        super().__init__(str(source), cause, mend)
        self.source, self.cause, self.mend = str(source), cause, mend

    def __str__(self) -> str:
        return f"{self.source}: {self.cause.rstrip('.')}. {self.mend}"


@contextmanager
def as_command() -> Iterator[None]:
    """Within it, messages keep their flags even if they pass a public function or interface."""
    token = in_command.set(True)
    try:
        yield
    finally:
        in_command.reset(token)


def volumes_named(volumes: Iterable[int]) -> str:
    """Volume numbers for a message.

    >>> volumes_named([3]), volumes_named([14, 12, 13, 0, 1])
    ('volume 3', 'volumes 0, 1 and 12 to 14')
    """
    numbers = sorted({int(volume) for volume in volumes})
    parts: list[str] = []
    for _, pairs in groupby(enumerate(numbers), key=lambda pair: pair[1] - pair[0]):
        span = [str(number) for _, number in pairs]
        parts += [f"{span[0]} to {span[-1]}"] if len(span) > 2 else span
    listed = " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
    return f"volume{'s' * (len(numbers) > 1)} {listed}"
