"""A token in a file's address is treated as a database's password is."""

import pytest
from typer.testing import CliRunner

from pipeline.cli import app
from pipeline.config.addresses import with_secrets
from pipeline.config.source import Source
from pipeline.errors import UserError
from pipeline.stages import plan
from tests.io.reading.web import serving
from tests.making import make_project, run_stages, waves


@pytest.mark.parametrize(
    "ending",
    ["?token=", "?key=", "?sv=2024&sig=", "?X-Amz-Signature=", "?access_token=", "?api-key=", "?apiKey="],
)
def test_a_secret_in_a_url_stops_the_plan_before_it_is_copied(ending, tmp_path):
    project = make_project(tmp_path, waves(), {"naive": {}}, source=f"http://127.0.0.1:1/a.csv{ending}7f3a9c")
    with pytest.raises(UserError, match="environment variable") as refusal:
        plan.run(project)
    holding = [file for file in tmp_path.rglob("*") if file.is_file() and b"7f3a9c" in file.read_bytes()]
    assert holding == [project.params] and "7f3a9c" not in str(refusal.value)


def test_a_token_reaches_the_server_and_no_file_of_the_project(tmp_path, monkeypatch):
    project = make_project(tmp_path, waves(), {"naive": {}})
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SALES_TOKEN", "7f3a9c")
    with serving(monkeypatch) as web:
        web.files["/sales.csv"] = waves().to_csv().encode()
        words = ["add", f"{web.url}/sales.csv?token=$SALES_TOKEN", "--horizons", "6", "--models", "naive"]
        CliRunner().invoke(app, words, catch_exceptions=False)
        run_stages(project, "sales")
    assert web.last_path == "/sales.csv?token=7f3a9c" and project.forecast_file("sales", 6).exists()
    assert not [file for file in tmp_path.rglob("*") if file.is_file() and b"7f3a9c" in file.read_bytes()]


def test_a_password_in_a_url_is_refused():
    with pytest.raises(UserError, match="holds a password"):
        Source.parse({"path": "https://ann:hunter2@host/a.csv"}, "")


@pytest.mark.parametrize(
    "address",
    [
        "https://host:8080/@ann/a.csv",
        "https://host/a.csv?monkey=1&sort_key=day&$format=csv&to=ann:b@c",
        "s3://bucket/key=1/token=2/a.parquet",
    ],
)
def test_an_address_with_no_secret_is_sent_as_written(address):
    assert with_secrets(Source(path=address).path) == address


def test_a_variable_is_filled_in_for_the_request_alone(monkeypatch):
    source = Source(path="https://host/$A.csv?sig=$SIG&n=1&key=${SIG}")
    with pytest.raises(UserError, match="variable SIG, which is not set"):
        with_secrets(source.path)
    monkeypatch.setenv("SIG", "a+b&c%3D")
    assert with_secrets(source.path) == "https://host/$A.csv?sig=a%2Bb%26c%3D&n=1&key=a%2Bb%26c%3D"
