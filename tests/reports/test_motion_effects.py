"""What the group level says of motion, against SciPy and against cohorts with a known effect."""

import numpy as np
import pytest
from report_data import write_summary, write_tsv
from scipy import stats

from shard_nipype.errors import InputError
from shard_nipype.reports.group import write_group
from shard_nipype.reports.motion_effects import covariate_terms, fit_line


def test_the_line_is_least_squares_and_its_error_that_of_leaving_out_subjects():
    random = np.random.default_rng(0)
    x, y, age = random.normal(size=(3, 40))
    subjects = random.integers(0, 25, 40)
    _, line, _ = fit_line(x, y, age[:, None], subjects)

    def slope(rows):
        return np.linalg.lstsq(np.column_stack([x, age, x**0])[rows], y[rows])[0][0]

    changes = [slope(subjects != each) - slope(slice(None)) for each in set(subjects)]
    assert line.slope == pytest.approx(slope(slice(None)))
    assert line.covariance[1, 1] == pytest.approx(np.sum(np.square(changes)))
    alone = fit_line(x, y, np.empty((40, 0)), range(40))[1]
    assert alone.slope == pytest.approx(stats.linregress(x, y).slope)


@pytest.mark.parametrize(("subjects", "repeats"), [(12, 1), (15, 3)])
def test_chance_is_rarely_taken_for_an_effect(subjects, repeats):
    """With skewed motion, scatter that grows with it, and scans that nearly repeat each other."""
    random, owners, found = np.random.default_rng(1), np.arange(subjects).repeat(repeats), []
    for _ in range(300):
        x = random.lognormal(0, 0.7, subjects)[owners]
        y = (random.normal(size=subjects)[owners] + 0.1 * random.normal(size=len(x))) * x**0.5
        found.append(fit_line(x, y, np.empty((len(x), 0)), owners)[1].p < 0.05)
    assert 0 < np.mean(found) < 0.075  # two standard errors over 5%


def page_of(folder, count, *, effect=0.0, **options):
    """Younger subjects move more, and have a lower FA."""
    random, rows, expected = np.random.default_rng(2), [], []
    for index, age in enumerate(np.linspace(30, 44, count)):
        fd = (48 - age) / 10 * random.lognormal(0, 0.2)
        quality = {"mean_fd": fd, "outlier_ratio": random.uniform(0, 0.1), "verdict": "pass"}
        quality["mean_fa"] = 0.005 * age + effect * fd + 0.002 * random.normal()
        expected.append(write_summary(folder, str(index), quality=quality))
        rows.append({"participant_id": f"sub-{index}", "age": age, "term": age > 37})
        rows[-1]["sex"] = "FM"[index % 2]
    write_tsv(folder / "participants.tsv", rows)
    return write_group(folder, folder, expected, **options).read_text(encoding="utf-8")


def test_age_explains_an_apparent_effect_but_not_a_true_one(tmp_path):
    claim, adjust = "Mean FA falls with mean FD", {"adjust_for": ["Age", "sex"]}
    assert claim in page_of(tmp_path, 40)
    assert "Mean FA shows no clear change with mean FD" in page_of(tmp_path, 40, **adjust)
    assert claim in page_of(tmp_path, 40, effect=-0.01, **adjust)


def test_groups_that_differ_in_motion_are_named(tmp_path):
    page = page_of(tmp_path, 30, split_by="term", adjust_for=["sex"])
    assert "by term differ in mean FD" in page and "by sex do not clearly differ in mean FD" in page


def test_few_scans_get_no_claim(tmp_path):
    page = page_of(tmp_path, 8, effect=-0.05, split_by="term")
    assert "a line needs 10 subjects" in page and "two groups of 5 subjects" in page
    assert "FA falls" not in page and 'class="ribbon"' not in page


def test_a_covariate_that_is_the_motion_or_has_a_stray_word_gives_no_line():
    x, y = np.random.default_rng(0).normal(size=(2, 20))
    assert "told apart" in fit_line(x, y, 2 * x[:, None], range(20))[2]
    with pytest.raises(InputError, match="'unknown'"):
        covariate_terms("age", [*map(str, range(20)), "unknown"])
