import gzip
import hashlib
import io
import zipfile
from dataclasses import replace
from urllib.parse import urlsplit

import numpy as np
import pandas as pd
import pytest

from pipeline.config import catalog
from pipeline.config.source import Source
from pipeline.errors import UserError
from pipeline.io.reading import read_source
from tests.io.reading.web import serving
from tests.seeing import cells_of, series_of, times_of

VALUES = np.random.default_rng(0).uniform(1, 70, (60, 4)).round(2)


@pytest.fixture
def read(tmp_path):
    return lambda name, **keys: read_source(Source(path=name, **keys), tmp_path, tmp_path / "cache")


@pytest.fixture
def publish(monkeypatch):
    """Serve an entry's files from loopback, and make that the only entry of the catalog."""
    with serving(monkeypatch) as server:

        def publish(name, *contents, checksums=False):
            entry, files = catalog.lookup(name), []
            for download, content in zip(entry.files, contents, strict=True):
                path = urlsplit(download.url).path
                server.files[path] = content
                sha256 = download.sha256 if checksums else None
                files.append(replace(download, url=server.url + path, sha256=sha256))
            monkeypatch.setattr(catalog, "ENTRIES", (replace(entry, files=tuple(files)),))
            return server

        yield publish


def dated(times, values=VALUES, label="date"):
    return pd.DataFrame(values, times, ["0", "1", "2", "OT"]).to_csv(index_label=label).encode()


def bare():
    return pd.DataFrame(VALUES).to_csv(header=False, index=False).encode()


def test_names_are_found_in_any_case():
    assert catalog.lookup("m4-hourly").name == "M4-Hourly"
    assert catalog.lookup("./ETTh1") is None


@pytest.mark.parametrize(
    ("name", "step"),
    [("ETTh2", "h"), ("ETTm2", "15min"), ("ECL", "h"), ("Traffic", "h"), ("METR-LA", "5min")],
)
def test_a_dated_file_is_downloaded_once(name, step, publish, read):
    server = publish(name, dated(pd.date_range("2016-07-01", periods=60, freq=step)))
    table = read(name)
    np.testing.assert_array_equal(cells_of(table), VALUES)
    assert (table.clock.frequency, read(name).names, server.requests) == (step, ["0", "1", "2", "OT"], 1)


def test_zero_is_missing_in_metr_la(publish, read):
    values = np.where(VALUES < 10, 0, VALUES)
    publish("METR-LA", dated(pd.date_range("2012-03-01", periods=60, freq="5min"), values, label=""))
    np.testing.assert_array_equal(np.isnan(cells_of(read("METR-LA"))), VALUES < 10)


def test_the_hour_that_pems_bay_skips_is_no_gap(publish, read):
    times = pd.date_range("2017-03-12", periods=60, freq="5min", tz="America/Los_Angeles")
    publish("PEMS-BAY", dated(times.tz_localize(None), label=""))
    table = read("PEMS-BAY")
    np.testing.assert_array_equal(cells_of(table), VALUES)
    assert list(times_of(table)) == list(times)


def test_solar_is_dated_from_its_known_start(publish, read):
    publish("Solar", gzip.compress(bare()))
    table = read("Solar")
    np.testing.assert_array_equal(cells_of(table), VALUES)
    assert (table.clock.frequency, times_of(table)[0]) == ("10min", pd.Timestamp("2006-01-01"))
    assert len(cells_of(read("Solar", frequency="h", resample="mean"))) == 10


@pytest.mark.parametrize(
    ("name", "features", "start"),
    [("PEMS03", 1, "2018-09"), ("PEMS04", 3, "2018-01"), ("PEMS07", 1, "2017-05"), ("PEMS08", 3, "2016-07")],
)
def test_pems_gives_the_flow(name, features, start, publish, read):
    buffer = io.BytesIO()
    np.savez(buffer, data=VALUES[:, :, None] + np.arange(features))
    publish(name, buffer.getvalue())
    table = read(name)
    np.testing.assert_array_equal(cells_of(table), VALUES)
    assert (table.clock.frequency, times_of(table)[0]) == ("5min", pd.Timestamp(start))


def test_pemsd7_is_one_member_of_its_archive(publish, read):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("PeMSD7_V_1026.csv", "1,2\n3,4\n")
        archive.writestr("PeMSD7_V_228.csv", bare())
    publish("PEMSD7", buffer.getvalue())
    table = read("PEMSD7")
    np.testing.assert_array_equal(cells_of(table), VALUES)
    assert times_of(table) is None


@pytest.mark.parametrize("name", ["M4-Daily", "M4-Monthly", "M4-Quarterly", "M4-Yearly"])
def test_m4_joins_each_series_training_and_test_values(name, publish, read):
    header = '"V1","V2","V3","V4","V5","V6"\n'
    train = header + '"S1","1","2","3",,\n"S2","11","12","13","14","15"\n'
    test = header + '"S1","4","5","6","7","8"\n"S2","16","17","18","19","20"\n'
    publish(name, train.encode(), test.encode())
    table = read(name)
    assert (table.read_options["kind"], table.names, times_of(table)) == ("independent", ["S1", "S2"], None)
    assert [series_of(table, i).tolist() for i in (0, 1)] == [list(range(1, 9)), list(range(11, 21))]


def test_a_second_hand_checksum_can_be_replaced_by_the_users(publish, read):
    content = dated(pd.date_range("2016-07-01", periods=60, freq="h"))
    publish("ECL", content, checksums=True)
    with pytest.raises(UserError, match=r"third party.*pin it"):
        read("ECL")
    assert cells_of(read("ECL", sha256=hashlib.sha256(content).hexdigest())).shape == (60, 4)


@pytest.mark.parametrize(("name", "file"), [("ETTh1", "ETTh1.csv"), ("Weather", "weather.csv")])
def test_published_rows_are_kept_as_they_are(name, file, mirror, read):
    published = pd.read_csv(mirror / file, index_col=0)
    np.testing.assert_array_equal(cells_of(read(name)), published.to_numpy())


@pytest.mark.parametrize(("period", "count"), [("Hourly", 414), ("Weekly", 359)])
def test_m4_equals_the_competitions_files(period, count, mirror, read):
    table = read(f"M4-{period}")
    train, test = (pd.read_csv(mirror / f"m4/{period}-{part}.csv", index_col=0) for part in ("train", "test"))
    joined = np.hstack([train, test])
    assert (len(table.names), table.names) == (count, list(train.index))
    np.testing.assert_allclose(cells_of(table)[:, 0], joined[~np.isnan(joined)], rtol=1e-12)
