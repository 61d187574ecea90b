"""The manual's page on the models and the paper preset say only what the code accepts."""

import re
from pathlib import Path

import pytest
from ruamel.yaml import YAML

from pipeline.config.training import Training
from pipeline.models import NETWORKS, Shape
from tests.models.variants import build, windows

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "models.md").read_text(encoding="utf-8")
PAPER = YAML(typ="safe").load(ROOT / "pipeline" / "config" / "presets" / "paper.yaml")


def blocks(language):
    found = re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)
    assert found
    return found


def test_every_documented_variant_forecasts():
    shape = Shape(lookback=24, horizon=6, variables=2)
    for block in blocks("yaml"):
        for settings in YAML(typ="safe").load(block)["models"].values():
            own = {key: value for key, value in settings.items() if key not in Training.model_fields}
            assert build(own.pop("architecture"), shape, **own)(*windows(shape)).isfinite().all()


def test_the_documented_modules_keep_their_input_shape():
    names = {}
    exec("\n".join(blocks("python")), names)
    assert (names["series"].shape, names["tokens"].shape) == ((8, 5, 96), (8, 5, 64))


@pytest.mark.parametrize("name", NETWORKS)
def test_every_setting_is_on_the_page(name):
    assert [key for key in NETWORKS[name].Config.model_fields if f"`{key}`" not in PAGE] == []


@pytest.mark.parametrize("name", PAPER)
def test_every_entry_of_the_paper_preset_is_valid(name):
    config = NETWORKS[name].Config
    for dataset, entry in PAPER[name].items():
        for horizon, changes in [(96, {}), *entry.get("by_horizon", {}).items()]:
            settings = PAPER[name]["all"] | entry | changes
            assert set(settings) <= {*config.model_fields, *Training.model_fields, "lookback", "by_horizon"}
            own = {key: settings[key] for key in config.model_fields if key in settings}
            config.parse(own, dataset).check(settings.get("lookback", 96), horizon)
