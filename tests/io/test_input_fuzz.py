"""Any input gives a result or our own error."""

import json
import re
from contextlib import suppress

import nibabel as nib
import numpy as np
import pytest
from bids_files import AFFINE, SHAPE, SIDECAR, add_run, beside, scan_of
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from shard_nipype.errors import InputError
from shard_nipype.io.config import load_settings
from shard_nipype.io.images import read_image
from shard_nipype.io.text import read_json, read_table, read_toml
from shard_nipype.method import Method
from shard_nipype.planning.describe import describe_scan
from shard_nipype.planning.discovery import read_filters
from shard_nipype.settings import SIDECAR_KEYS, Settings

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
fuzz = settings(
    max_examples=40, derandomize=True, database=None, deadline=None,
    suppress_health_check=list(HealthCheck),
)  # fmt: skip

NUMBERS = st.one_of(st.integers(-2, 13), st.floats(), st.sampled_from([0.05, 1000, 1e300, 10**400]))
WORDS = st.one_of(
    st.text(max_size=6), st.sampled_from(["j-", "k", "1e3", "n/a", "3,2", "dhcp", "\0"])
)
VALUES = st.recursive(
    st.one_of(
        st.none(), st.booleans(), NUMBERS, WORDS, st.lists(NUMBERS, min_size=12, max_size=12)
    ),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(WORDS, inner, max_size=2),
    max_leaves=6,
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


def check_plans_or_refuses(image, **options):
    with suppress(InputError):
        scan = scan_of(image, **options)
        (run,) = scan.runs
        slices = sorted(index for shot in run.shots for index in shot)
        assert slices == list(range(run.stack_shape[0]))
        np.testing.assert_allclose(np.linalg.norm(scan.directions, axis=1), scan.bvalues > 0)
        assert not re.search(r"\b(nan|inf)\b", repr((run, scan.shells, scan.supplied)))
        assert describe_scan(scan, Settings()).startswith(scan.name)


@fuzz
@given(
    st.binary(max_size=40) | st.text('01.e-,; \n#{}[]":=an', max_size=40).map(str.encode),
    st.sampled_from(
        [b"", b"\xff\xfe", b"\xef\xbb\xbf", b'{"dwi":', b"[" * 5000, b"a=" + b"[" * 5000]
    ),
)
def test_text_readers(folder, content, start):
    (folder / "text").write_bytes(start + content)
    for reader, kind in (
        (read_table, np.ndarray),
        (read_json, dict),
        (read_toml, dict),
        (read_filters, dict),
    ):
        with suppress(InputError):
            assert isinstance(reader(folder / "text"), kind)


@fuzz
@given(
    st.lists(st.tuples(st.floats(), st.floats()), min_size=1, max_size=4),
    st.sampled_from([" ", "\t", ",", ", ", ";"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"]),
)
def test_tables_are_read_back_exactly(folder, rows, separator, encoding):
    text = "\r\n".join(separator.join(map(repr, row)) for row in rows)
    (folder / "table").write_bytes(text.encode(encoding))
    np.testing.assert_array_equal(read_table(folder / "table"), rows)


@fuzz
@given(
    st.dictionaries(st.sampled_from(SIDECAR_KEYS), VALUES, max_size=4),
    st.sampled_from(["default", "dhcp"]),
)
def test_sidecars(folder, keys, preset):
    image = add_run(folder)
    beside(image, ".json").write_text(json.dumps(SIDECAR | keys))
    check_plans_or_refuses(image, preset=preset)


@fuzz
@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 13), NUMBERS), max_size=5))
def test_gradient_tables(folder, edits):
    image = add_run(folder)
    rows = [
        line.split()
        for end in (".bval", ".bvec")
        for line in beside(image, end).read_text().splitlines()
    ]
    for row, column, value in edits:
        rows[row][column] = str(value)
    beside(image, ".bval").write_text(" ".join(rows[0]))
    beside(image, ".bvec").write_text("\n".join(map(" ".join, rows[1:])))
    check_plans_or_refuses(image)


@fuzz
@given(
    st.sampled_from(
        [
            "slice_order",
            "slice_profile",
            "slice_weights",
            "slice_scales",
            "pe_scheme",
            "fixed_motion",
            "fixed_weights",
        ]
    ),
    st.sampled_from([(1, 3), (1, 12), (6, 2), (12, 2), (14, 4), (14, 6), (12, 14)]),
    st.lists(NUMBERS, min_size=1, max_size=5),
)
def test_tables_given_as_options(folder, name, shape, values):
    rows = np.resize(list(map(str, values)), shape)
    (folder / "option").write_text("\n".join(map(" ".join, rows)))
    check_plans_or_refuses(add_run(folder), **{name: folder / "option"})


@fuzz
@given(
    st.dictionaries(st.sampled_from(list(Settings.model_fields)), VALUES, max_size=2)
    | st.fixed_dictionaries(
        {"method": st.dictionaries(st.sampled_from(list(Method.model_fields)), VALUES, max_size=2)}
    )
    | st.fixed_dictionaries(
        {
            "metadata": st.lists(
                st.dictionaries(
                    st.sampled_from(["sub", "values", "where", *SIDECAR_KEYS[-4:]]),
                    VALUES,
                    max_size=2,
                ),
                max_size=2,
            )
        }
    )
)
def test_settings(folder, values):
    with suppress(InputError):
        assert isinstance(hash(load_settings(**values)), int)
    check_plans_or_refuses(add_run(folder), **values)


@fuzz
@given(
    st.lists(
        st.tuples(st.integers(0, 351), st.sampled_from([0, 1, 7, 127, 128, 255])), max_size=12
    ),
    st.booleans(),
)
def test_image_headers(folder, edits, sform):
    image = nib.Nifti1Image(np.ones((*SHAPE, 14), np.int16), AFFINE)
    image.set_qform(AFFINE, 1)
    image.set_sform(AFFINE, int(sform))
    content = bytearray(image.to_bytes())
    for position, value in edits:
        content[position] = value
    path = beside(add_run(folder), ".nii")
    path.write_bytes(content)
    check_plans_or_refuses(path)
    with suppress(InputError):
        assert read_image(path)[0].dtype == np.float32
