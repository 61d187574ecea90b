"""The layouts that docs/data.md starts with, each read with the options of its command."""

import re
import shlex
from pathlib import Path

import pytest

from tests.seeing import cells_of, times_of, warnings_of

MANUAL = (Path(__file__).parents[3] / "docs/data.md").read_text(encoding="utf-8")
PICTURE = r"(?s)```text\n(.*?)```\s+`nightcast inspect ([\w.]+)([^`]*)` reads (\d+) series of (\d+) "
PICTURES = {found[1]: found for found in re.findall(PICTURE, MANUAL)}
SUMS = {"wide": 131, "long": 515, "plan": 1318, "pivot": 271, "till": 8, "rain": 1498, "prices": 318}
SUMS |= {"fiscal": 3245, "report": 22, "outline": 424}


@pytest.mark.parametrize("name", SUMS)
def test_a_picture_is_read_as_the_manual_says(name, read):
    content, path, flags, series, steps = PICTURES[f"{name}.csv"]
    words = [word.removeprefix("--") for word in shlex.split(flags)]
    table = read(content, path, **dict(zip(words[::2], words[1::2], strict=True)))
    assert cells_of(table).shape == (int(steps), int(series))
    assert cells_of(table).sum() == pytest.approx(SUMS[name])
    assert times_of(table) is not None
    assert not warnings_of(table)
