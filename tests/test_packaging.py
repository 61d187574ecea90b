import subprocess
import sys
import tarfile
import venv
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
def test_the_wheel_built_from_the_sdist_installs_and_runs_the_sample(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "build", "--outdir", tmp_path, ROOT], check=True, capture_output=True
    )
    (wheel,), (sdist,) = tmp_path.glob("*.whl"), tmp_path.glob("*.tar.gz")
    with zipfile.ZipFile(wheel) as packed, tarfile.open(sdist) as source:
        assert {"pipeline/py.typed", "pipeline/template/dvc.yaml"} <= set(packed.namelist())
        assert any(name.endswith("/LICENSE") for name in source.getnames())
    venv.create(tmp_path / "an env", with_pip=True)
    programs, demo = tmp_path / "an env/bin", tmp_path / "my demo"
    subprocess.run(
        [programs / "python", "-m", "pip", "install", "-q", "-c", ROOT / "infra/constraints.txt", wheel],
        check=True,
    )
    subprocess.run([programs / "nightcast", "init", demo], check=True)
    subprocess.run([programs / "nightcast", "run"], cwd=demo, check=True)
    assert (demo / "out/forecasts/sample/h24.csv").exists() and "EWR/temp" in (
        demo / "out/report.html"
    ).read_text()
