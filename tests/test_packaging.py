import os
import re
import shutil
import site
import subprocess
import sys
import sysconfig
import tarfile
import venv
import zipfile
from pathlib import Path

import pytest

import nightcast
import pipeline
from pipeline.config.editing import editing
from tests.making import shops

ROOT = Path(__file__).parents[1]
PACKAGES = ("nightcast", "pipeline", "flows")


def run(*command, cwd=None):
    result = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def test_nightcast_has_its_api_and_is_light_to_import():
    assert [getattr(nightcast, name).__name__ for name in nightcast.__all__] == nightcast.__all__
    assert nightcast.__version__ == pipeline.__version__
    assert not hasattr(nightcast, "api")
    run(sys.executable, "-c", "import nightcast, sys; assert 'pandas' not in sys.modules", cwd=ROOT)


def tracked(*folders):
    return set(run("git", "ls-files", *folders, cwd=ROOT).splitlines())


def wheel(folder):
    """Built from the sdist."""
    run(sys.executable, "-m", "build", "--outdir", folder, ROOT)
    (built,), (sdist,) = folder.glob("*.whl"), folder.glob("*.tar.gz")
    with zipfile.ZipFile(built) as packed, tarfile.open(sdist) as source:
        assert {*tracked(*PACKAGES), "pipeline/template/dvc.yaml"} <= set(packed.namelist())
        assert any(name.endswith("/LICENSE") for name in source.getnames())
    return built


def git_url(folder):
    """Of the working files, committed or not."""
    for name in tracked():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, folder / name)
    for command in ("init", "add --force .", "-c user.name=test -c user.email=test@localhost commit -m test"):
        run("git", *command.split(), cwd=folder)
    return f"git+{folder.as_uri()}"


def install(source, folder, monkeypatch):
    """Into a new environment, which borrows this one's dependencies. Its commands come first on the PATH."""
    monkeypatch.delenv("PYTHONPATH", raising=False)
    home = folder / "an env"
    venv.create(home, with_pip=True)
    run(home / "bin/python", "-m", "pip", "install", "--no-deps", source(folder / "source"))
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": home}))
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    monkeypatch.setenv("PATH", f"{home / 'bin'}{os.pathsep}{os.environ['PATH']}")
    return packages


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


def the_tutorial(folder):
    program = [
        code if language == "python" else f"subprocess.run(['bash', '-euc', {code!r}], check=True)"
        for language, code in blocks("docs/tutorial.md")
        if language != "console"
    ]
    return run("python", "-c", "\n".join(["import subprocess", *program]), cwd=folder)


def the_readme(folder):
    """Without `schedule`, which never ends, and without `make`, which is for a clone."""
    rows = shops(200, north=100, south=50).rename(columns={"y": "units"})
    rows["price"] = 2 + rows["ds"].dt.day % 3 / 2
    rows["units"] *= 2 / rows["price"]
    is_past = rows.groupby("unique_id").cumcount(ascending=False) >= 14
    rows[is_past].to_csv(folder / "sales.csv", index=False)
    rows[~is_past].drop(columns="units").to_csv(folder / "plan.csv", index=False)
    commands = blocks("README.md")[0][1]
    code = next(text for language, text in blocks("README.md") if language == "python")
    lines = re.findall(r"^\$ (nightcast (?!schedule).*)", commands, re.M)
    return run("bash", "-euc", "\n".join(lines), cwd=folder) + run("python", "-c", code, cwd=folder)


@pytest.mark.slow
@pytest.mark.parametrize("source", [wheel, git_url])
@pytest.mark.parametrize("follow", [the_tutorial, the_readme])
def test_installed_outside_the_checkout_it_does_what_the_manual_says(source, follow, tmp_path, monkeypatch):
    install(source, tmp_path, monkeypatch)
    monkeypatch.setenv("PREFECT_HOME", str(tmp_path / "prefect"))
    follow(tmp_path)
    assert (tmp_path / "shop/out/forecasts/sales/h14.csv").exists()


@pytest.mark.slow
@pytest.mark.parametrize("source", [wheel, git_url])
def test_installed_outside_the_checkout_it_runs_the_sample(source, tmp_path, monkeypatch):
    packages, demo = install(source, tmp_path, monkeypatch), tmp_path / "my demo"
    run("nightcast", "init", demo)
    with editing(demo / "params.yaml") as content:
        content["models"] = {"seasonal_naive": {}}
    run("nightcast", "run", cwd=demo)
    assert (demo / "out/forecasts/sample/h24.csv").exists()
    assert "EWR/temp" in (demo / "out/report.html").read_text()
    code = (
        "import nightcast as n, pipeline as p; n.Forecaster(7, preset='fast'); print(n.__file__, p.__file__)"
    )
    assert run("python", "-c", code, cwd=demo).count(str(packages)) == 2


def test_dvc_finds_no_pipeline_in_the_checkout_but_its_own():
    from dvc.repo import Repo

    with Repo(str(ROOT)) as repo:
        assert {Path(stage.path) for stage in repo.index.stages} == {ROOT / "dvc.yaml"}
