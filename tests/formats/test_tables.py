"""Each version of the table format opens whole."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from pipeline.data.panel import Reason
from pipeline.data.panel_files import FORMAT, rows_fingerprint, save_panel
from pipeline.data.timelines import variable_series
from pipeline.errors import NightcastError, UserError
from pipeline.files import read_json
from pipeline.io.reading import read_options_of
from pipeline.migrations.tables import load_panel
from pipeline.project import Project
from pipeline.stages import ingest, plan, validate
from tests.seeing import cells_of, warnings_of

HERE = Path(__file__).parent


@pytest.mark.parametrize("name", ["waves", "series"])
def test_version_1_opens_with_the_fingerprint_that_its_models_have(name):
    path = HERE / "v1" / f"{name}.parquet"
    panel = load_panel(path)
    np.testing.assert_array_equal(cells_of(panel)[:, 0], pq.read_table(path)["v0"])
    assert (panel.id_columns, panel.labels, panel.read_options, warnings_of(panel)) == ([], {}, {}, [])
    bundle = read_json(HERE / "v1/registry" / name / "h4/v1/bundle.json")
    assert rows_fingerprint(panel) == bundle["data"]["fingerprint"]


def test_version_2_keeps_ids_categories_hours_and_what_was_detected():
    panel = load_panel(HERE / "table_2/shops.parquet")
    assert panel.names == ["7/tea/units", "7/tea/sky", "12/tea/units", "12/tea/sky"]
    assert panel.parts[3] == ("12/tea", "sky")
    assert panel.keys.to_dict("list") == {"store": ["7", "12"], "item": ["tea", "tea"]}
    assert (panel.id_columns, panel.labels) == (["store", "item"], {"sky": ["rain", "sun"]})
    np.testing.assert_array_equal(panel.values[0], [7, 8, 9, np.nan, *range(11, 19)])
    assert panel.values[3].tolist() == [1, 0] * 6
    assert (panel.clock.frequency, panel.label(6)) == ("D Mon-Sat", "2024-04-01T00:00:00+02:00")
    assert "--absent zero" in warnings_of(panel)[0]
    assert (read_options_of(panel).time, read_options_of(panel).timezone) == (["date"], "Europe/Berlin")


def test_version_3_keeps_keys_periods_notices_and_why_a_cell_is_hidden():
    panel = load_panel(HERE / "table_3/shops.parquet")
    assert panel.keys.to_dict("list") == {
        "store": ["A/S", "B"],
        "item": ["tea", "tea"],
        "area": ["1.10", "01"],
    }
    np.testing.assert_array_equal(panel.values[0], [1, 2, 3, 4, 5, 6, np.nan, 8])
    assert panel.hidden[0, 6] == Reason.SET_ASIDE == panel.hidden.sum()
    of_b = variable_series(panel, panel.parts.index(("B/tea", "units")))
    assert list(of_b.index) == list(pd.date_range("2025-03-01", periods=5, tz="Europe/Berlin"))
    assert (panel.clock.zone, panel.labels) == ("Europe/Berlin", {"sky": ["rain", "sun"]})
    assert "do not share a period" in panel.notices[0].text
    assert rows_fingerprint(panel) == "839e9cb8faa9ebb9"


def test_a_table_is_written_as_the_fixture_of_todays_version_is(tmp_path):
    """If this fails, the format has changed, and needs a new version."""
    stored = HERE / f"table_{FORMAT}/shops.parquet"
    save_panel(load_panel(stored), tmp_path / "again.parquet")
    again = pq.read_table(tmp_path / "again.parquet")
    assert again.schema.equals(pq.read_schema(stored), check_metadata=True)
    pd.testing.assert_frame_equal(again.to_pandas(), pd.read_parquet(stored))


@pytest.fixture
def upgraded(tmp_path):
    """A project of the third release, whose last good table is of version 2."""
    project = Project(shutil.copytree(HERE / "project_3", tmp_path / "project"))
    plan.run(project)
    return project


def deliver(project):
    ingest.run(project, "shop")
    validate.run(project, "shop")


def test_what_was_set_aside_before_an_upgrade_is_set_aside_after_it(upgraded):
    delivered = read_json(upgraded.validation_result("shop"))["delivery"]["fingerprint"]
    passed = load_panel(upgraded.validated("shop"))
    deliver(upgraded)
    assert read_json(upgraded.validation_result("shop"))["delivery"]["fingerprint"] == delivered
    panel = load_panel(upgraded.validated("shop"))
    assert panel.values[panel.hidden == Reason.SET_ASIDE].tolist() == [305_300]
    assert rows_fingerprint(panel.hide(panel.hidden > 0, Reason.SET_ASIDE)) == rows_fingerprint(passed)
    [alert] = read_json(upgraded.validation_result("shop"))["alerts"]
    assert (alert["kind"], alert["series"]) == ("set aside", ["2/tea"])


def test_the_first_delivery_after_an_upgrade_is_compared_with_the_last_good_table(upgraded):
    source = upgraded.root / "sales.csv"
    rows = pd.read_csv(source, dtype=str)
    rows[rows["ds"] < rows["ds"].sort_values().iloc[len(rows) // 2]].to_csv(source, index=False)
    with pytest.raises(NightcastError, match=r"where it ran from 2024-04-26 to 2024-08-23 \(120 steps\)"):
        deliver(upgraded)


def test_a_table_from_a_newer_release_is_refused(tmp_path):
    content = pq.read_table(HERE / "table_2/shops.parquet")
    pq.write_table(content.replace_schema_metadata({"nightcast": '{"format": 99}'}), tmp_path / "t.parquet")
    with pytest.raises(UserError, match="format version 99"):
        load_panel(tmp_path / "t.parquet")
