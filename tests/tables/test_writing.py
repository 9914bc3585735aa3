import errno
import io
import os

import numpy as np
import pandas as pd
import pytest

from gacm_sm._tables.writing import as_tsv, write_whole


def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch):
    def full(handle):
        raise OSError(errno.ENOSPC, "No space left on device")

    write_whole(tmp_path / "file", b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left on device: '.*file'"):
        write_whole(tmp_path / "file", b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_only_cells_that_a_spreadsheet_would_run_are_quoted():
    names = ["=1+1", " @x", "-2+3", "+A", "-", "-12", "a\t=b", None]
    text, quoted = as_tsv(pd.DataFrame({"=name": names, "value": [-1e-30] * 7 + [np.nan]}))
    table = pd.read_csv(io.StringIO(text), sep="\t", keep_default_na=False, dtype=str)
    assert list(table["'=name"]) == ["'=1+1", "' @x", "'-2+3", "'+A", "-", "-12", "a\t=b", "NA"]
    assert list(table["value"][-2:]) == ["-1e-30", "NA"] and quoted == 4
