import json
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

from pipeline.cli import app
from pipeline.config.editing import editing
from pipeline.config.params import load_params, read_yaml
from pipeline.config.source import Source
from pipeline.errors import UserError
from pipeline.io.reading import read_source
from tests.making import shell, waves
from tests.seeing import series_of, warnings_of


def nightcast(*arguments):
    return CliRunner().invoke(app, list(arguments), catch_exceptions=False).stdout


def test_init_works_for_a_user_with_no_git_identity_and_overwrites_nothing(tmp_path, monkeypatch):
    (tmp_path / "gitconfig").write_text("[user]\nuseConfigOnly = true\n")
    monkeypatch.setenv("GIT_CONFIG_GLOBAL", str(tmp_path / "gitconfig"))
    monkeypatch.setenv("GIT_CONFIG_NOSYSTEM", "1")
    shell(tmp_path, "nightcast", "init", "my demo")
    assert shell(tmp_path / "my demo", "git", "status", "--short").stdout == ""
    assert "exists already" in shell(tmp_path, "nightcast", "init", "my demo", code=2).stderr


def test_add_keeps_comments_and_records_the_options_given(sample_project, monkeypatch):
    before = (sample_project / "params.yaml").read_text()
    waves().to_csv(sample_project / "data/raw/2024 Größe.csv")
    monkeypatch.chdir(sample_project / "data")
    nightcast(
        "add", "raw/2024 Größe.csv", "--missing-value", "-200", "--monthfirst", "--models", "ridge,naive"
    )
    nightcast("add", "etth1", "--preset", "paper")
    assert (sample_project / "params.yaml").read_text().startswith(before)
    _, added, published = load_params(sample_project / "params.yaml").datasets.values()
    assert (added.source.path, added.source.missing_value) == ("data/raw/2024 Größe.csv", ["-200"])
    assert (added.source.dayfirst, added.horizons, added.models) == (False, [24], ["ridge", "naive"])
    assert published.horizons == [96, 192, 336, 720]


@pytest.fixture
def added(sample_project, monkeypatch):
    """Run `add` in a project with no defaults, and give the entry as it was written."""
    monkeypatch.chdir(sample_project)
    with editing(sample_project / "params.yaml") as content:
        content["defaults"] = {}

    def added(*arguments):
        nightcast("add", *arguments)
        return list(read_yaml(sample_project / "params.yaml")["datasets"].values())[-1]

    return added


@pytest.fixture
def shops():
    """Closed on Sundays. Two of the three shops opened late."""
    days = pd.date_range("2024-01-01", periods=210)
    days = days[days.day_of_week < 6]
    parts = [
        pd.DataFrame({"day": days[start:], "shop": shop, "units": 9.5, "price": 2.5, "land": "US"})
        for shop, start in (("a", 0), ("b", 150), ("c", 160))
    ]
    return pd.concat(parts)


def test_add_writes_no_split_and_no_lookback(added):
    waves(100).to_csv("short.csv")
    entry = added("short.csv", "--lookback", "auto")
    assert (entry.keys() - {"source"}, entry["horizons"]) == ({"horizons", "lookback"}, [20])
    assert added("short.csv", "--name", "plain").keys() == {"source", "horizons"}


def test_add_fits_a_lookback_under_defaults_to_a_fixed_split(added, sample_project):
    with editing(sample_project / "params.yaml") as content:
        content["defaults"] = {"lookback": 96, "split": {"train": 0.7, "validation": 0.1, "test": 0.2}}
    waves(100).to_csv("short.csv")
    entry = added("short.csv")
    assert (entry["horizons"], entry["lookback"]) == ([5], 32)


def test_add_stores_what_it_detected_so_that_odd_rows_change_nothing(added, shops, sample_project):
    shops.to_csv("shops.csv", index=False, sep=";", decimal=",", date_format="%d/%m/%Y")
    source = added("shops.csv")["source"]
    assert source == {
        "path": "shops.csv",
        "time": ["day"],
        "id": ["shop"],
        "kind": "aligned",
        "frequency": "D Mon-Sat",
        "decimal": ",",
        "dayfirst": True,
    }
    with Path("shops.csv").open("a") as file:
        file.write("21/07/2024;a;1;1;US\n28/07/2024;a;1;1;US\n29/07/2024;a;1.250;1;US\n")
    table = read_source(Source.parse(source, ""), sample_project, sample_project / "cache")
    assert (table.read_options["kind"], table.clock.frequency, series_of(table, 0)[-2:].tolist()) == (
        "aligned",
        "D Mon-Sat",
        [9.5, 1250],
    )
    assert "outside the opening hours" in warnings_of(table)[0]


def test_add_takes_roles_quantiles_and_outputs(added, shops):
    shops.to_csv("shops.csv", index=False)
    Path("plan.csv").write_text("day,shop,price\n2024-07-29,a,3\n")
    entry = added(
        *("shops.csv", "--targets", "units", "--known", "price", "--static", "land", "--future", "plan.csv"),
        *(
            "--holidays",
            "column:land",
            "--quantiles",
            "0.1,0.9",
            "--no-refit",
            "--outputs",
            "a.csv,b.parquet",
        ),
        *("--outputs", "sqlite:///out.db", "--output-table", "next"),
    )
    del entry["source"]
    assert entry == {
        "horizons": [6],
        "targets": ["units"],
        "known": ["price"],
        "static": ["land"],
        "future": "plan.csv",
        "holidays": {"column": "land"},
        "quantiles": [0.1, 0.9],
        "refit": False,
        "outputs": ["a.csv", "b.parquet", {"path": "sqlite:///out.db", "table": "next"}],
    }


def test_add_reads_a_database_from_another_folder(added, shops, sample_project, monkeypatch):
    monkeypatch.chdir(sample_project / "data")
    with closing(sqlite3.connect("shop.db")) as connection:
        shops.to_sql("sales", connection, index=False)
    source = added("sqlite:///shop.db", "--table", "sales")["source"]
    assert (source["path"], source["table"], source["id"]) == ("sqlite:///data/shop.db", "sales", ["shop"])
    query = "select day from sales"
    counted = added("sqlite:///shop.db", "--query", query, "--resample", "count", "--absent", "zero")[
        "source"
    ]
    assert (counted["query"], counted["resample"], counted["frequency"]) == (query, "count", "D Mon-Sat")


def test_inspect_and_add_show_the_readers_warnings(added):
    days = pd.date_range("2024-01-01", periods=60)
    sales = pd.DataFrame({"day": days.append(days[::3]), "item": ["tea"] * 60 + ["jam"] * 20, "units": 2})
    sales.to_csv("gaps.csv", index=False)
    assert "--absent zero" in json.loads(nightcast("inspect", "gaps.csv", "--json"))["notes"][-1]
    assert "Warning:" in nightcast("add", "gaps.csv")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--horizons", "700"], "600 rows"),
        (["--lookback", "x"], "whole number or auto"),
        (["--quantiles", "10,90"], "quantiles"),
        (["--known", "price"], "no column 'price'"),
        (["--future", "w.csv"], "--known"),
        (["--outputs", "sqlite:///out.db"], "--output-table"),
        (["--horizons", "x"], "whole numbers"),
        (["--models", "rigde"], "Did you mean 'ridge'"),
        (["--name", "sample"], "already"),
        (["--name", "a;b"], "lower-case"),
        (["--targets", "q"], "no variable matches"),
    ],
)
def test_a_refused_add_leaves_the_file_alone(sample_project, monkeypatch, options, message):
    monkeypatch.chdir(sample_project)
    waves().to_csv("w.csv")
    before = (sample_project / "params.yaml").read_text()
    with pytest.raises(UserError, match=message):
        nightcast("add", "w.csv", *options)
    assert (sample_project / "params.yaml").read_text() == before


def test_inspect_needs_no_project_and_shows_names_as_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    waves().set_axis(["[red]a", "b", "c"], axis=1).to_csv("w.csv")
    found = json.loads(nightcast("inspect", "w.csv", "--json"))
    assert (found["rows"], found["frequency"], found["start"]) == (600, "h", "2024-01-01T00:00:00")
    assert "[red]a" in nightcast("inspect", "w.csv")


def test_help_imports_nothing_heavy():
    heavy = "{'torch', 'pandas', 'numpy', 'dvc', 'prefect'}"
    subprocess.run(
        [sys.executable, "-c", f"import sys, pipeline.cli; assert not {heavy} & set(sys.modules)"], check=True
    )
