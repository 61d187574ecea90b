import numpy as np
import pandas as pd
import pytest

from pipeline.config.source import Source
from pipeline.data.panel_files import rows_fingerprint
from pipeline.io.reading import read_source
from tests.seeing import cells_of, times_of


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file, or with no content whatever lies at the path."""

    def read(content=None, path="data.csv", **options):
        if content is not None:
            (tmp_path / path).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_source(Source(path=str(path), **options), tmp_path, tmp_path / ".cache")

    return read


@pytest.fixture
def frame():
    """Hourly rows whose dates show which field is the day."""
    values = np.random.default_rng(0).normal([20, 1500], [8, 600], (120, 2)).round(2)
    times = pd.date_range("2024-01-10", periods=120, freq="h", name="time", unit="us")
    return pd.DataFrame(values, times, ["temp", "load"])


@pytest.fixture(scope="session")
def holds():
    """Assert that a table has a frame's values, and its times and names unless told otherwise."""

    def holds(table, frame, names=True):
        np.testing.assert_array_equal(cells_of(table), frame.to_numpy())
        if names:
            assert table.names == list(frame.columns)
        if isinstance(frame.index, pd.DatetimeIndex):
            assert list(times_of(table)) == list(frame.index)
        else:
            assert times_of(table) is None

    return holds


@pytest.fixture
def saved(read):
    """Read a frame from a CSV, and check that the detected options read the same table again."""

    def saved(frame, **options):
        table = read(frame.to_csv(index=False), **options)
        assert rows_fingerprint(read(**table.read_options)) == rows_fingerprint(table)
        return table

    return saved
