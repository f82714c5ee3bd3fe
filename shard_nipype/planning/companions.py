"""The field maps and masks that go with a session's runs, in the dataset and its derivatives."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath

from shard_nipype.errors import InputError
from shard_nipype.io.findings import Findings
from shard_nipype.io.names import Entities, Filter, entities_of, matches, stem_of, without
from shard_nipype.io.sidecars import Dataset, Sidecar
from shard_nipype.planning.dhcp_release import standard_entities
from shard_nipype.planning.fieldmaps import (
    NOMINAL_SCALE,
    FieldFiles,
    bids_magnitude,
    derived_magnitude,
    is_by_product,
    sibling,
)
from shard_nipype.planning.runs import RunFiles, resolve_epi
from shard_nipype.settings import Settings

_MEASURED = ("fieldmap", "phasediff", "phase1", "fieldcoef")
_FIELD_MAPS = (*_MEASURED, "epi")
_NATIVE_SPACES = (None, "orig", "dwi", "dwiref", "native", "scanner")


class Companions:
    """The field maps and masks of one session. Without a dataset there are none."""

    def __init__(
        self,
        dataset: Dataset | None = None,
        session: Path = Path(),
        derivatives: Sequence[Dataset] = (),
        wanted: Filter | None = None,
    ) -> None:
        self._dataset, self._session = dataset, session
        self._derivatives = derivatives
        self._wanted = wanted or {}

    def measured_field(self, runs: Sequence[RunFiles], findings: Findings) -> FieldFiles | None:
        """A field that was made for these runs. Derivatives come before the dataset."""
        for dataset in self._derivatives:
            if files := self._derived_field(dataset, runs, findings):
                return files
        sidecars = self._linked(_MEASURED, runs, findings)
        if self._dataset is None or not sidecars:
            return None
        sidecar = _first_of(sidecars, findings)
        if len({bool(_made_for([sidecar], [series])) for series in runs}) > 1:
            findings.assumptions.append(
                f"{sidecar.image.name} is linked to only some of the runs, but is applied to all "
                "of them."
            )
        is_phase = entities_of(sidecar.image)["suffix"] == "phase1"
        second = sibling(sidecar.image, "phase2") if is_phase else None
        phase = self._dataset.sidecar(second) if second else None
        return FieldFiles(sidecar.image, sidecar, phase, bids_magnitude(sidecar.image))

    def measured_for(self, series: RunFiles) -> list[Path]:
        """The dataset's measured fields that are linked to this run."""
        with suppress(InputError):  # choosing the field reports it
            return [each.image for each in _made_for(self._field_sidecars(_MEASURED), [series])]
        return []

    def in_other_sessions(self, runs: Sequence[RunFiles]) -> list[Path]:
        """Field maps of the subject's other sessions that are linked to these runs."""
        if self._dataset is None or len(self._session.parts) < 2:
            return []
        root, sidecars = self._dataset.root, []
        subject = root / self._session.parent
        for folder in (subject, *sorted(subject.glob("ses-*"))):
            if (session := folder.relative_to(root)) != self._session:
                other = Companions(self._dataset, session, wanted=self._wanted)
                with suppress(InputError):  # a fault there is that session's
                    sidecars += other._field_sidecars(_FIELD_MAPS)
        return [sidecar.image for sidecar in _made_for(sidecars, runs)]

    def epi_maps(
        self, runs: Sequence[RunFiles], settings: Settings, findings: Findings
    ) -> list[RunFiles]:
        linked = self._linked(("epi",), runs, findings)
        return [self._unweighted_series(sidecar, settings) for sidecar in linked]

    def single_band_references(
        self, runs: Sequence[RunFiles], settings: Settings
    ) -> list[RunFiles]:
        """The usable `_sbref` images that are linked to these runs, or else to nothing."""
        sidecars = []
        for path in self._magnitudes("dwi", ("sbref",)) + self._magnitudes("fmap", ("sbref",)):
            assert self._dataset is not None
            with suppress(InputError):  # a scan does not depend on them
                sidecars.append(self._dataset.sidecar(path))
        named = any(field_sources(series) for series in runs)
        chosen = _made_for(sidecars, runs) or [
            each
            for each in sidecars
            if not (each.labels("IntendedFor") or (named and each.labels("B0FieldIdentifier")))
        ]
        references = (self._unweighted_series(sidecar, settings) for sidecar in chosen)
        return [series for series in references if series.usable]

    def unlinked(self) -> list[Path]:
        """Field maps that do not say what they are for."""
        sidecars = self._field_sidecars(_FIELD_MAPS)
        return [sidecar.image for sidecar in sidecars if not _has_links(sidecar)]

    def mask(self, runs: Sequence[RunFiles], findings: Findings) -> Path | None:
        """The derivatives' brain mask in native space whose name fits the first run best."""
        for dataset in self._derivatives:
            masks = {
                path: without(entities, "space")
                for path, entities in dataset.images(dataset.root / self._session / "dwi").items()
                if entities["suffix"] == "mask"
                and entities.get("desc", "brain") == "brain"
                and entities.get("space") in _NATIVE_SPACES
            }
            if mask := _best_named(masks, runs[0].entities):
                return mask
        if not all(map(self._is_only_anatomical, self._derivatives)):
            findings.warn(
                "mask-not-found",
                "note",
                "The --derivatives folders have no _desc-brain_mask in the native space of "
                f"{runs[0].image.name}, so a mask is made from the data. To use your own, give it "
                "with --mask.",
            )
        return None

    def _is_only_anatomical(self, dataset: Dataset) -> bool:
        """Such derivatives were not given for their masks."""
        session, subject = dataset.root / self._session, dataset.root / self._session.parts[0]
        anatomical = dataset.images(session / "anat") or dataset.images(subject / "anat")
        return bool(anatomical) and not dataset.images(session / "dwi")

    def _magnitudes(self, folder: str, suffixes: Sequence[str]) -> list[Path]:
        if self._dataset is None:
            return []
        images = self._dataset.images(self._dataset.root / self._session / folder)
        return [
            path
            for path, entities in images.items()
            if entities["suffix"] in suffixes
            and standard_entities(entities).get("part", "mag") == "mag"
            and not is_by_product(entities)
            and matches(entities, self._wanted)
        ]

    def _field_sidecars(self, suffixes: Sequence[str]) -> list[Sidecar]:
        if self._dataset is None:
            return []
        return [self._dataset.sidecar(path) for path in self._magnitudes("fmap", suffixes)]

    def _unweighted_series(self, sidecar: Sidecar, settings: Settings) -> RunFiles:
        assert self._dataset is not None
        image = sidecar.image
        bval = self._dataset.table(image, ".bval")
        series = RunFiles(image, entities_of(image), sidecar, Findings(), bval)
        resolve_epi(series, settings)
        return series

    def _linked(
        self, suffixes: Sequence[str], runs: Sequence[RunFiles], findings: Findings
    ) -> list[Sidecar]:
        sidecars = self._field_sidecars(_FIELD_MAPS)
        linked = _made_for(sidecars, runs)
        if not linked and self._only_for_diffusion(sidecars, runs):
            linked = sidecars
            findings.assumptions.append(
                "The session has one B0FieldIdentifier and no other EPI data, so that field map is "
                "taken to be for its diffusion runs."
            )
        return [each for each in linked if entities_of(each.image)["suffix"] in suffixes]

    def _only_for_diffusion(self, sidecars: Sequence[Sidecar], runs: Sequence[RunFiles]) -> bool:
        identifiers = {tuple(sidecar.labels("B0FieldIdentifier")) for sidecar in sidecars}
        if self._dataset is None or len(identifiers) != 1 or identifiers == {()}:
            return False
        folder = self._dataset.root / self._session
        return not (
            any(sidecar.labels("IntendedFor") for sidecar in sidecars)
            or any(series.sidecar.labels("B0FieldSource") for series in runs)
            or any((folder / kind).exists() for kind in ("func", "perf"))
        )

    def _derived_field(
        self, dataset: Dataset, runs: Sequence[RunFiles], findings: Findings
    ) -> FieldFiles | None:
        def fields(kind: str) -> dict[Path, Entities]:
            return {
                path: without(entities, "space")
                for path, entities in dataset.images(dataset.root / self._session / kind).items()
                if entities["suffix"] in ("fieldmap", "fieldcoef")
                and not is_by_product(entities)
                and entities.get("space") in _NATIVE_SPACES
            }

        # topup's coefficients and its --fout image describe the same field. The image is preferred,
        # because its header says where it lies.
        named = fields("dwi")
        maps = {path: each for path, each in named.items() if each["suffix"] == "fieldmap"}
        if image := _best_named(maps, runs[0].entities) or _best_named(named, runs[0].entities):
            if dataset.sidecar(image).get("NominalScale"):
                findings.assumptions.append(f"{image.name} is not used, because {NOMINAL_SCALE}.")
                return None
            return FieldFiles(image, dataset.sidecar(image), magnitude=derived_magnitude(image))
        sidecars = [dataset.sidecar(path) for path in fields("fmap")]
        sidecars.sort(key=lambda each: entities_of(each.image)["suffix"] != "fieldmap")
        linked = _made_for(sidecars, runs) or [each for each in sidecars if not _has_links(each)]
        if not linked:
            return None
        sidecar = _first_of(linked, findings)
        return FieldFiles(sidecar.image, sidecar, magnitude=derived_magnitude(sidecar.image))


def _has_links(sidecar: Sidecar) -> bool:
    return bool(sidecar.labels("IntendedFor") or sidecar.labels("B0FieldIdentifier"))


def _made_for(sidecars: Sequence[Sidecar], runs: Sequence[RunFiles]) -> list[Sidecar]:
    """The field maps linked to any of the runs, those of the first run first."""
    linked: list[Sidecar] = []
    for series in runs:
        sources = field_sources(series)
        # IntendedFor is written relative to the subject or the dataset, or as a URI.
        own = {stem_of(series.image), stem_of(series.image).replace("_part-mag", "")}
        linked += [
            sidecar
            for source in sources
            for sidecar in sidecars
            if source in sidecar.labels("B0FieldIdentifier")
        ] or [sidecar for sidecar in sidecars if own & _intended_stems(sidecar)]
    return list({sidecar.image: sidecar for sidecar in linked}.values())


def field_sources(series: RunFiles) -> list[str]:
    return series.sidecar.labels("B0FieldSource") or series.sidecar.labels("B0FieldIdentifier")


def _intended_stems(sidecar: Sidecar) -> set[str]:
    targets = (target.replace("\\", "/") for target in sidecar.labels("IntendedFor"))
    names = (PurePosixPath(target).name.rpartition(":")[2] for target in targets)
    return {name.partition(".")[0] for name in names}


def _first_of(sidecars: Sequence[Sidecar], findings: Findings) -> Sidecar:
    if len(sidecars) > 1:
        names = ", ".join(sidecar.image.name for sidecar in sidecars)
        findings.warn(
            "several-field-maps",
            "check",
            f"Several field maps are linked to this scan: {names}. The first is applied to all its "
            "runs; use --field to choose another.",
        )
    return sidecars[0]


def _best_named(files: dict[Path, Entities], run: Entities) -> Path | None:
    """The file with the most entities, among those that have none that the run lacks."""
    own = {path: without(entities, "desc", "suffix") for path, entities in files.items()}
    counts = {path: len(each) for path, each in own.items() if each.items() <= run.items()}
    best = [path for path, count in counts.items() if count == max(counts.values())]
    if len(best) > 1:
        cause = f"matches this scan's name as closely as {best[1].name} does"
        raise InputError(best[0], cause, "Remove one of them, or choose with --mask or --field.")
    return best[0] if best else None
