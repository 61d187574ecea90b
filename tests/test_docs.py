"""The manual's examples run, and its tables agree with the code. A `console` block is only for show."""

import inspect
import json
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from ruamel.yaml import YAML

import nightcast
from pipeline.config.base import Settings
from pipeline.config.dataset import Dataset, Split
from pipeline.config.editing import editing
from pipeline.config.params import listed_models, parse_params, read_yaml
from pipeline.config.source import Source
from pipeline.config.training import Training
from pipeline.predictors.specs import resolve
from pipeline.project import Project
from pipeline.scaffold import create_project
from tests.making import run_stages, shops, waves

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
REFERENCE = runpy.run_path(ROOT / "docs/make_reference.py")


def examples(language):
    return [
        pytest.param(code, id=f"{page.stem}-{i}")
        for page in PAGES
        if page.stem not in ("tutorial", "planning", "reference") or language == "console"
        if (page.stem, language) != ("reviewing", "python")  # its blocks build on one another
        for i, code in enumerate(re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S))
    ]


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """The sample's project with one quick model, and a user's file in it."""
    project = Project(tmp_path_factory.mktemp("docs") / "demo")
    create_project(project.root, empty=False)
    with editing(project.params) as content:
        content["models"] = {"ridge": {}}
        content["defaults"]["tracking"]["mode"] = "disabled"
    run_stages(project, "sample")
    waves(1000).to_csv(project.root / "sales.csv")
    return project.root


@pytest.fixture
def folder(trained, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(trained, tmp_path / "demo"))
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


@pytest.mark.parametrize("code", examples("python"))
@pytest.mark.end_to_end
def test_python_examples_run(folder, code):
    exec(code, {"__name__": "example"})


@pytest.mark.parametrize("code", examples("sh"))
@pytest.mark.end_to_end
def test_shell_examples_run(folder, code):
    result = subprocess.run(["bash", "-euc", code], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.parametrize("code", examples("console"))
def test_commands_that_are_only_shown_exist_with_their_flags(code):
    from typer.main import get_command

    from pipeline.cli import app

    for line in re.findall(r"^(?:\$ )?nightcast (.+)", code, re.M):
        command, words = get_command(app), shlex.split(line, comments=True)
        while hasattr(command, "commands"):
            command = command.commands[words.pop(0)]
        flags = {flag for parameter in command.params for flag in parameter.opts + parameter.secondary_opts}
        assert {word for word in words if word.startswith("--")} <= flags
    for target in re.findall(r"^(?:\$ )?make ([\w-]+)", code, re.M):
        assert f"\n{target}:" in (ROOT / "Makefile").read_text()


@pytest.mark.parametrize("code", [block for block in examples("yaml") if "prefect." not in block.values[0]])
def test_yaml_examples_are_valid_params(code):
    content = read_yaml(ROOT / "pipeline/template/params.yaml")
    for key, entries in YAML(typ="safe").load(code).items():
        content[key] = content.get(key, {}) | entries
    params = parse_params(content)
    for name, dataset in params.datasets.items():
        for model in set(listed_models(params, name)) - {"ensemble"}:
            assert resolve(params, name, dataset, model)


def schema(settings, prefix=""):
    """Each key with its default as YAML writes it."""
    for name, field in settings.model_fields.items():
        if (
            field.annotation is not Source
            and isinstance(field.annotation, type)
            and issubclass(field.annotation, Settings)
        ):
            yield from schema(field.annotation, f"{prefix}{name}.")
        else:
            yield prefix + name, "required" if field.is_required() else json.dumps(field.default).strip('"')


def test_the_params_page_lists_every_key_with_its_default():
    rows = re.findall(r"^\| `([\w.]+)` \| `?(.*?)`? \|", (ROOT / "docs/params.md").read_text(), re.M)
    assert dict(rows) == dict(schema(Dataset)) | dict(schema(Split, "split.")) | dict(schema(Training))


def test_the_reference_is_what_the_code_says():
    written = REFERENCE["reference"]()
    assert (ROOT / "docs/reference.md").read_text(encoding="utf-8") == written, "Run docs/make_reference.py."


@pytest.mark.parametrize("function", REFERENCE["FUNCTIONS"], ids=lambda function: function.__name__)
def test_a_public_function_has_its_arguments_its_result_and_an_example(function):
    parts, signature = REFERENCE["sections"](function), inspect.signature(function)
    assert set(re.findall(r"^(\w+): ", parts.get("Args", ""), re.M)) == set(signature.parameters) - {"self"}
    assert "Example" in parts and ("Returns" in parts or signature.return_annotation is None)


def test_the_references_examples_run_in_their_order(folder):
    rows = shops(200, north=100, south=50).rename(columns={"ds": "date", "unique_id": "store", "y": "units"})
    rows = rows.assign(price=2 + rows["date"].dt.day % 3 / 2)
    is_past = rows.groupby("store").cumcount(ascending=False) >= 14
    rows[is_past].to_csv("sales.csv", index=False)
    program = {name: getattr(nightcast, name) for name in nightcast.__all__}
    program |= {"sales": rows[is_past], "plan": rows.loc[~is_past, ["date", "store", "price"]]}
    for function in REFERENCE["FUNCTIONS"]:
        exec(REFERENCE["sections"](function)["Example"], program)


def anchors(page):
    headings = re.findall(r"^#+ (.+)", re.sub(r"^```.*?^```", "", page.read_text(), flags=re.M | re.S), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{name}#{anchor}"


def test_the_index_lists_every_page():
    listed = set(re.findall(r"\]\(([\w-]+\.md)", (ROOT / "docs/index.md").read_text()))
    assert listed == {page.name for page in PAGES} - {"README.md", "index.md"}


def test_the_architecture_names_only_files_and_functions_that_exist():
    text = (ROOT / "docs/architecture.md").read_text()
    paths = set(re.findall(r"`([\w/]+(?:\.py|/))`", text)) - {"pipeline/"}
    assert [path for path in paths if not (ROOT / "pipeline" / path).exists()] == []
    for name, path in re.findall(r"`(\w+)`\s+in\s+`([\w/]+\.py)`", text):
        assert re.search(rf"^(def|class) {name}\b", (ROOT / "pipeline" / path).read_text(), re.M), name
