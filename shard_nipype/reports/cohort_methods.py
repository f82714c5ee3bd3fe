"""One methods paragraph for a cohort, as Markdown that cites a BibTeX file."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from shard_nipype.reports.cohort import Member, column
from shard_nipype.reports.methods import REFERENCES, Sidecar, listed, methods_sentences
from shard_nipype.reports.protocols import TOLERANCE
from shard_nipype.steps import SCANNER_EFFECTS

_REFERENCE = re.compile(
    r"(?P<author>.+?) \((?P<year>\d{4})\)\. (?P<title>.+)\. (?P<journal>[^.]+) "
    r"(?P<volume>\d+):(?P<pages>\S+)\. doi:(?P<doi>\S+)"
)
_COMMON_START = re.compile(r"(?!Gibbs|Marchenko)[A-Z](?=[a-z ])")
# Those that are estimated from the data, and so differ from scan to scan.
_EFFECTS = {key: name for key, name in SCANNER_EFFECTS.items() if key != "GradientNonlinearity"}


@dataclass(frozen=True)
class CohortMethods:
    text: str

    @property
    def cited(self) -> list[str]:
        return [name for name in REFERENCES if name in self.text]

    @property
    def references(self) -> list[str]:
        return [REFERENCES[name] for name in self.cited]

    def markdown(self) -> str:
        """With Pandoc's citations."""
        text = re.sub(r"([\\`*_\[\]<>@$])", r"\\\1", self.text)
        for name in self.cited:
            text = text.replace(name, f"@{_key(name)}")
        text = re.sub(r"\(([^()]*(?<!\\)@[^()]*)\)", r"[\1]", text)
        return f"---\nbibliography: CITATION.bib\n---\n\n{text}\n\n## References\n"

    def bibtex(self) -> str:
        return "\n".join(map(bibtex_entry, self.cited))


def cohort_methods(members: Sequence[Member]) -> CohortMethods:
    """Of corrected scans. What holds for only some of them says for how many."""
    sidecars, total = [member.sidecar for member in members], len(members)
    low, high = (f(sidecar["Steps"]["Epochs"] for sidecar in sidecars) for f in (min, max))
    epochs = low if low == high else f"{low} to {high}"
    order, counts, protocols = list[str](), Counter[str](), list[list[float]]()
    for sidecar in sidecars:
        # What depends on the head is summed up, and not listed scan by scan.
        steps = {"Epochs": epochs, "MisalignedVolumes": ()} | dict.fromkeys(_EFFECTS, False)
        shells = _without_jitter(sidecar["Shells"], protocols)
        own = methods_sentences(sidecar | {"Steps": sidecar["Steps"] | steps, "Shells": shells})
        counts.update(own)
        for index, sentence in enumerate(own):
            if sentence not in order:  # before the next one that is there, and so after its like
                later = (order.index(x) for x in own[index:] if x in order)
                order.insert(next(later, len(order)), sentence)
    sentences = [
        sentence if counts[sentence] == total else _for_some(sentence, counts[sentence], total)
        for sentence in order
    ]
    return CohortMethods(" ".join([*sentences, *_effects(sidecars), *_quality(members)]))


def _without_jitter(shells: list[float], seen: list[list[float]]) -> list[float]:
    for other in seen:
        if len(other) == len(shells) and np.allclose(shells, other, rtol=TOLERANCE):
            return other
    seen.append(shells)
    return shells


def _for_some(sentence: str, count: int, total: int) -> str:
    if _COMMON_START.match(sentence):
        sentence = sentence[0].lower() + sentence[1:]
    return f"In {count} of the {total} scans, {sentence}"


def _effects(sidecars: Sequence[Sidecar]) -> Iterator[str]:
    effects = [
        f"{name[0].lower()}{name[1:]} (in {_scans(count)})"
        for key, name in _EFFECTS.items()
        if (count := sum(bool(sidecar["Steps"].get(key)) for sidecar in sidecars))
    ]
    if effects:
        yield f"These effects were also corrected where the data showed them: {listed(effects)}."


def _quality(members: Sequence[Member]) -> Iterator[str]:
    if count := sum(member.has_misaligned_volumes for member in members):
        yield f"A final check found misaligned volumes in {_scans(count)}."
    for name, label, unit in (
        ("mean_fd", "Mean framewise displacement", " mm"),
        (
            "expected_error_percent",
            "The expected error of the corrected signal",
            "% of the mean b = 0 signal",
        ),
    ):
        values = column(members, name)
        if len(values := values[np.isfinite(values)]) > 1:
            low, median, high = np.percentile(values, (0, 50, 100))
            yield (
                f"{label} had a median of {median:.2f}{unit} (range {low:.2f} to {high:.2f}, in "
                f"{_scans(len(values))})."
            )
    verdicts = Counter(member.verdict for member in members)
    if judged := len(members) - verdicts[""]:
        yield (
            f"Of {_scans(judged)} with an automatic quality verdict, {verdicts['pass']} passed, "
            f"{verdicts['fail']} failed, and {verdicts['check']} "
            f"{'was' if verdicts['check'] == 1 else 'were'} flagged for inspection."
        )


def _scans(count: int) -> str:
    return f"{count} scan{'s' * (count != 1)}"


def _key(name: str) -> str:
    """The name Kellner et al., 2016 gives kellner2016."""
    return re.sub("[^a-z]", "", name.split()[0].lower()) + name.rpartition(" ")[2]


def bibtex_entry(name: str) -> str:
    if not (article := _REFERENCE.fullmatch(REFERENCES[name])):
        return f"@misc{{{_key(name)},\n  note = {{{REFERENCES[name]}}}\n}}\n"
    fields = article.groupdict()
    fields["author"] = " and ".join(map(_author, fields["author"].split(", ")))
    fields["title"] = f"{{{fields['title']}}}"  # keeps its capitals
    fields["pages"] = fields["pages"].replace("–", "--")
    lines = ",\n".join(f"  {field} = {{{value}}}" for field, value in fields.items())
    return f"@article{{{_key(name)},\n{lines}\n}}\n"


def _author(name: str) -> str:
    """The name Tournier J-D gives Tournier, J.-D."""
    if name.startswith("et al"):
        return "others"
    surname, _, initials = name.rpartition(" ")
    initials = re.sub("([A-Z])", r"\1. ", initials).replace(" -", "-").strip()
    return f"{surname}, {initials}"
