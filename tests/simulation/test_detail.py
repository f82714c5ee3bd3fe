"""The detailed head, and the measures of what is kept of it."""

import numpy as np
import pytest

from shard_nipype.simulation.measures import crossings_kept, lesion_contrast
from shard_nipype.simulation.phantom import make_phantom
from shard_nipype.simulation.protocols import PROTOCOLS, gradient_table


def test_a_lesion_shows_in_the_diffusivity_and_not_at_b0():
    plain, detailed = (
        make_phantom(PROTOCOLS["demo"], np.random.default_rng(0), detailed=x) for x in (False, True)
    )
    assert not len(plain.lesions) and plain.tissues(detailed.lesions)["white"].all()
    at_b0, weighted = (
        detailed.signal(detailed.lesions, b, np.eye(3)[0]).mean()
        / plain.signal(detailed.lesions, b, np.eye(3)[0]).mean()
        for b in (0, 1000)
    )
    assert at_b0 == pytest.approx(1, abs=0.1) and weighted < 0.6


def test_crossings_are_what_a_tensors_shape_leaves():
    bvalues, directions = gradient_table(((0, 1), (1000, 10), (2000, 30)))
    x, y, _ = directions.T[..., None]
    crossing, tensor = x**4 + y**4, x**2
    assert crossings_kept(0.4 * crossing + tensor, crossing, bvalues, directions) == pytest.approx(
        0.4
    )
    assert crossings_kept(crossing[:9], crossing[:9], bvalues[:9], directions[:9]) is None


def test_a_lesions_contrast_is_against_the_white_matter_around_it():
    values, distances = np.array([5.0, 9, 2, 7, 8]), np.array([0.5, 1.5, 3, 3, 5])
    assert lesion_contrast(values, distances, np.array([False, True, True, False, True])) == -3
