"""Print the lowest version of each dependency that pyproject.toml allows, as a constraints file for pip.

`make test-lowest` installs these versions and runs the tests on them. A package that is named as an
argument gets its version from constraints.txt instead.
"""

import re
import sys
import tomllib
from pathlib import Path

PYPROJECT = Path(__file__).parents[1] / "pyproject.toml"
CONSTRAINTS = Path(__file__).with_name("constraints.txt")


def lowest_versions() -> dict[str, str]:
    """Each `>=` bound among the dependencies and the extras. The tools of `dev` have none."""
    project = tomllib.loads(PYPROJECT.read_text())["project"]
    groups = [project["dependencies"], *project["optional-dependencies"].values()]
    bounds = (re.match(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)", line) for group in groups for line in group)
    return {bound[1]: bound[2] for bound in bounds if bound}


if __name__ == "__main__":
    tested = dict(re.findall(r"^([\w.-]+)==(.+)$", CONSTRAINTS.read_text().lower(), re.MULTILINE))
    for name, version in lowest_versions().items():
        print(f"{name}=={tested[name] if name in sys.argv[1:] else version}")
