"""A warning with a code and a severity, and the verdict that a scan's warnings amount to."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, get_args

from pydantic import PlainSerializer, PlainValidator

# note: the result is sound. check: someone should look. fail: it is wrong as it stands.
Severity = Literal["note", "check", "fail"]
Verdict = Literal["pass", "check", "fail"]

SEVERITIES: tuple[Severity, ...] = get_args(Severity)
UNCLASSIFIED = "unclassified"


class Finding(str):
    """A sentence that knows its row in docs/warnings.md. Wherever text is wanted, it is text."""

    code: str
    severity: Severity

    def __new__(cls, code: str, severity: Severity, text: str) -> "Finding":
        if severity not in SEVERITIES:
            raise ValueError(f"{severity!r} is not one of {', '.join(SEVERITIES)}")
        finding = super().__new__(cls, text)
        finding.code, finding.severity = code, severity
        return finding

    def __reduce__(self) -> tuple[Any, ...]:
        return Finding, (self.code, self.severity, str(self))

    @classmethod
    def of(cls, warning: str | Mapping[str, str]) -> "Finding":
        """From a `record`, or from a sentence. One without a code deserves a look."""
        if isinstance(warning, Finding):
            return warning
        if isinstance(warning, str):
            return cls(UNCLASSIFIED, "check", warning)
        severity: Any = warning["Severity"]
        return cls(warning["Code"], severity, warning["Text"])

    def reworded(self, text: str) -> "Finding":
        return Finding(self.code, self.severity, text)


def record(warning: str) -> dict[str, str]:
    """As JSON holds it."""
    finding = Finding.of(warning)
    return {"Code": finding.code, "Severity": finding.severity, "Text": str(finding)}


# For fields that pydantic reads and writes, which would otherwise keep the text alone.
Sentence = Annotated[str, PlainValidator(Finding.of), PlainSerializer(record)]


def verdict(warnings: Iterable[str]) -> tuple[Verdict, list[str]]:
    """The worst severity decides. With it come the codes that ask for attention, worst first."""
    findings = [Finding.of(warning) for warning in warnings]
    failed = [finding.code for finding in findings if finding.severity == "fail"]
    doubted = [finding.code for finding in findings if finding.severity == "check"]
    reasons = list(dict.fromkeys(failed + doubted))
    return "fail" if failed else "check" if doubted else "pass", reasons
