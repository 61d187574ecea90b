"""Making a new project."""

import subprocess
from pathlib import Path

from pipeline.errors import UserError
from pipeline.files import write_text

_TEMPLATE = Path(__file__).with_name("template")
SAMPLE = ("data/raw/nyc_weather.csv", "data/raw/README.md")
# A wheel carries these in its template. In a checkout they are the checkout's own.
_SHARED = (
    "dvc.yaml",
    "prefect.yaml",
    ".dvc/config",
    ".dvc/.gitignore",
    ".dvc/plots/lines.json",
    ".dvcignore",
)


def create_project(folder: Path, empty: bool) -> None:
    """Write the files, and commit them if the folder is not a git repository yet."""
    params = _TEMPLATE / ("empty_params.yaml" if empty else "params.yaml")
    files = {"params.yaml": params.read_text(encoding="utf-8")}
    for name in _SHARED + (() if empty else SAMPLE):
        source = _TEMPLATE / name if (_TEMPLATE / name).exists() else _TEMPLATE.parents[1] / name
        files[name] = source.read_text(encoding="utf-8")
    if folder.is_file():
        raise UserError(f"{folder} is a file. Name a folder for the project.")
    if taken := [name for name in files if (folder / name).exists()]:
        raise UserError(
            f"{folder / taken[0]} exists already, and nothing was changed. Choose another folder."
        )
    ignore = folder / ".gitignore"
    before = ignore.read_text(encoding="utf-8") + "\n" if ignore.exists() else ""
    files[".gitignore"] = before + (_TEMPLATE / "gitignore").read_text(encoding="utf-8")
    new_repository = not (folder / ".git").exists()
    folder.mkdir(parents=True, exist_ok=True)
    if new_repository:
        _git(folder, "init", "--quiet")
    for name, text in files.items():
        write_text(folder / name, text)
    if new_repository:
        # `dvc exp run` needs a first commit, also for a user who has told git no name.
        known = _git(folder, "var", "GIT_COMMITTER_IDENT", check=False)
        identity = [] if known else ["-c", "user.name=nightcast", "-c", "user.email=nightcast@localhost"]
        _git(folder, "add", "--", *files, check=False)
        _git(folder, *identity, "commit", "--quiet", "-m", "Start a nightcast project", check=False)


def _git(folder: Path, *arguments: str, check: bool = True) -> bool:
    try:
        result = subprocess.run(["git", *arguments], cwd=folder, capture_output=True, text=True)
    except FileNotFoundError:
        raise UserError("git is not installed, and a project needs it.") from None
    if check and result.returncode:
        raise UserError(f"git {arguments[0]} failed in {folder}: {result.stderr.strip()}")
    return result.returncode == 0
