"""The plan, the sidecar and the methods paragraph say the same."""

import pytest
from whole_scans import SHORT, correct, sidecar, simulate

from shard_nipype import load_settings
from shard_nipype.pipeline.step import Step
from shard_nipype.planning.describe import describe_scan
from shard_nipype.planning.plan import plan_dataset
from shard_nipype.reports.methods import methods_paragraph
from shard_nipype.steps import AUTO, planned_steps, steps_done
from shard_nipype.workflows.graph import Graph, Nodes


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("case"), distortion="single", eddy=True)


@pytest.mark.parametrize(
    ("options", "eddy"),
    [
        ({"preset": "paper", "method": SHORT | {"eddy_currents": "on"}}, False),
        ({"method": SHORT | {"eddy_currents": "on"}}, True),
    ],
)
def test_what_is_planned_is_what_is_done(case, tmp_path, options, eddy):
    settings = load_settings(denoise_method="none", unringing_method="none", **options)
    (scan,) = plan_dataset(case / "bids", settings).scans
    plan, planned = describe_scan(scan, settings), planned_steps(scan, settings)
    assert ("eddy currents: corrected" in plan) == eddy
    assert "refined" not in plan  # the field was measured

    done = sidecar(correct(case / "bids", tmp_path, **options)[0])
    assert [x for x, value in planned.items() if value not in (AUTO, done["Steps"][x])] == []
    paragraph, _ = methods_paragraph(done)
    assert ("Eddy-current" in paragraph) == eddy
    assert "refined" not in paragraph and "leave-one-out" not in paragraph


def test_a_node_cannot_take_two_series_in_one_file():
    step = Step("compare", lambda raw, series: 0.0, "raw series", "difference")
    with pytest.raises(ValueError, match="takes raw and series, but its node has one in_file"):
        Graph("study", Nodes(load_settings())).add([step])


def test_a_step_that_the_data_decide_must_report():
    with pytest.raises(ValueError, match="Unringing"):
        steps_done({"Unringing": AUTO}, {})
