import numpy as np
import pandas as pd
import pytest

from tests.seeing import cells_of, series_of, times_of


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_air_quality(suffix, mirror, read):
    table = read(path=mirror / f"user-files/AirQualityUCI.{suffix}")
    assert (cells_of(table).shape, table.clock.frequency) == ((9357, 13), "h")
    assert times_of(table)[0] == pd.Timestamp("2004-03-10 18:00")
    monoxide = series_of(table, table.names.index("CO(GT)"))
    assert (np.isnan(monoxide).sum(), np.nanmean(monoxide)) == (1683, pytest.approx(2.15275, abs=1e-5))


def test_german_load(mirror, read):
    table = read(path=mirror / "user-files/smard_load.csv", timezone="Europe/Berlin")
    assert (cells_of(table).shape, table.clock.frequency) == ((61176, 3), "h")
    assert np.nanmean(cells_of(table), axis=0) == pytest.approx([56128.35, 37140.35, 1414.575], abs=0.005)


def test_prices_of_different_years(mirror, read):
    table = read(path=mirror / "user-files/prices_long.csv")
    assert (table.read_options["kind"], table.names, len(cells_of(table))) == (
        "independent",
        ["BE", "DE", "FR", "NP"],
        6720,
    )


@pytest.mark.parametrize(
    ("name", "shape", "frequency"),
    [
        ("user-files/national_illness.csv", (966, 7), "W-TUE"),
        ("metr_la_one_week.csv", (2016, 207), None),
        ("solar_last_fifth.parquet", (10608, 137), "10min"),
        ("exchange_rate.txt.gz", (7588, 8), None),
    ],
)
def test_other_files_need_no_option(name, shape, frequency, mirror, read):
    table = read(path=mirror / name)
    assert (cells_of(table).shape, table.clock.frequency) == (shape, frequency)
