import json
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from pipeline.cli import app
from pipeline.config.params import load_params
from pipeline.errors import UserError
from tests.making import shell, waves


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


def test_add_shortens_the_lookback_of_short_data(sample_project, monkeypatch):
    monkeypatch.chdir(sample_project)
    waves(100).to_csv("short.csv")
    assert "Horizons 5; lookback 32" in nightcast("add", "short.csv")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--horizons", "500"], "600 rows"),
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
