import numpy as np
import pytest

from shard_nipype.io.tsv import format_cells, read_cells, text_cell


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_any_text_comes_back_as_it_was_written(tmp_path, encoding):
    random = np.random.default_rng(0)
    words = ["".join(random.choice(list("a1é\"'=, \t\n\u2028"), 6)) for _ in range(90)]
    rows = np.reshape([text_cell(word) for word in words], (-1, 3)).tolist()
    (tmp_path / "table.tsv").write_text(format_cells(rows), encoding, newline="\r\n")
    assert read_cells(tmp_path / "table.tsv") == rows
    assert not any(cell.startswith("=") for row in rows for cell in row)
