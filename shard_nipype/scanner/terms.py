"""The terms of the scanner's model, and their fit."""

import numpy as np

from shard_nipype.method import Epoch, Method
from shard_nipype.scan import Scan
from shard_nipype.scanner.drift import FrequencyDrift, SignalDrift
from shard_nipype.scanner.eddy import EddyCurrents
from shard_nipype.scanner.field_change import FieldChange
from shard_nipype.scanner.misfit import Misfit
from shard_nipype.scanner.nonlinear import GradientNonlinearity
from shard_nipype.scanner.receive import ReceiveField
from shard_nipype.scanner.run_shading import RunShading
from shard_nipype.scanner.slice_gains import SliceGains
from shard_nipype.scanner.term import Scanner, Scene, Term

# In the order of their fit. Each gain is fitted to what those before it leave.
TERMS: tuple[type[Term], ...] = (
    EddyCurrents,
    GradientNonlinearity,
    RunShading,
    ReceiveField,
    SignalDrift,
    SliceGains,
    FrequencyDrift,
    FieldChange,
)


def known_terms(scan: Scan) -> tuple[Term, ...]:
    return tuple(term for kind in TERMS if (term := kind.known(scan)))


def fit_terms(misfit: Misfit, epoch: Epoch, method: Method) -> Scanner:
    """Each term that is due is fitted anew, to what was applied plus what is left.

    So a term can go again, and a flexible one keeps nothing that a simpler one explains.
    """
    scan = misfit.scene.acquisition.scan
    for kind in TERMS:
        if not kind.is_due(scan, epoch, method):
            misfit.found += filter(None, [misfit.applied.term(kind)])
        elif (fit := kind.fit(misfit)) and (fit.evidence is None or fit.evidence.supports()):
            misfit.found.append(fit.term)
    return Scanner(misfit.run_factors, tuple(misfit.found))


def term_sizes(scanner: Scanner, scene: Scene, mask: np.ndarray) -> dict[str, float]:
    """How much each term corrected, by its column's name; 0 for one that is off."""
    sizes = {term.description.column: term.size(scene, mask) for term in scanner.terms}
    return {kind.description.column: 0.0 for kind in TERMS} | sizes
