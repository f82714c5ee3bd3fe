"""The problems, warnings and assumptions of planning, collected to be reported together."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from shard_nipype.errors import InputError
from shard_nipype.finding import Finding, Severity
from shard_nipype.scan import Scan


@dataclass
class Findings:
    problems: list[InputError] = field(default_factory=list)  # each one refuses the scan
    warnings: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)

    def warn(self, code: str, severity: Severity, text: str) -> None:
        self.warnings.append(Finding(code, severity, text))

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Records an InputError as a problem, and goes on after the block."""
        try:
            yield
        except InputError as error:
            self.problems.append(error)

    @contextmanager
    def tolerating(self) -> Iterator[None]:
        """Records an InputError as a warning, for input that the scan can do without."""
        try:
            yield
        except InputError as error:
            self.warn("metadata-ignored", "check", str(error))

    def added_to(self, scan: Scan) -> Scan:
        """The scan with these assumptions and warnings after its own, each once."""
        assumptions = tuple(dict.fromkeys((*scan.assumptions, *self.assumptions)))
        warnings = tuple(dict.fromkeys((*scan.warnings, *self.warnings)))
        return replace(scan, assumptions=assumptions, warnings=warnings)

    def extend(self, other: "Findings") -> None:
        self.problems += other.problems
        self.warnings += other.warnings
        self.assumptions += other.assumptions
