"""The manual's page on the models and the paper preset say only what the code accepts."""

import re
from pathlib import Path

import pytest
from ruamel.yaml import YAML

from pipeline.config.presets import preset_settings
from pipeline.config.training import Training
from pipeline.models import NETWORKS, Shape
from tests.models import test_contract as contract
from tests.models.variants import build, windows

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "models.md").read_text(encoding="utf-8")
PAPER = YAML(typ="safe").load(ROOT / "pipeline" / "config" / "presets" / "paper.yaml")


def blocks(language, page=PAGE):
    found = re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL)
    assert found
    return found


def test_every_documented_variant_forecasts():
    shape = Shape(lookback=24, horizon=6, variables=2)
    for block in blocks("yaml"):
        for name, settings in YAML(typ="safe").load(block)["models"].items():
            own = {key: value for key, value in settings.items() if key not in Training.model_fields}
            assert build(own.pop("architecture", name), shape, **own)(*windows(shape)).isfinite().all()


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
            assert set(settings) <= {
                *config.model_fields,
                *Training.model_fields,
                "lookback",
                "by_horizon",
                "shards",
            }
            own = {key: settings[key] for key in config.model_fields if key in settings}
            config.parse(own, dataset).check(settings.get("lookback", 96), horizon)


def test_the_example_of_a_new_model_keeps_the_contract(monkeypatch):
    names = {}
    guide = (ROOT / "docs" / "own-models.md").read_text(encoding="utf-8")
    exec(blocks("python", guide)[-1], names)
    monkeypatch.setitem(NETWORKS, "bottleneck", names["Bottleneck"])
    monkeypatch.setattr(contract, "LEARNED", ["bottleneck"])
    contract.test_contract("bottleneck", {}, contract.SMALL)
    contract.test_no_tensor_is_made_on_a_fixed_device("bottleneck", {})
    contract.test_bfloat16_stays_close_to_float32_far_from_zero("bottleneck", {})


@pytest.mark.parametrize(
    ("name", "dataset", "horizon", "published"),
    [
        ("timesmr_patch", "ETTh2", 96, {"layers": 1, "dropout": 0.5, "epochs": 10}),
        ("timesmr_patch", "ETTh2", 336, {"layers": 1, "dropout": 0.7}),
        ("timesmr_down", "ETTh2", 336, {"layers": 1, "dropout": 0.5}),
        ("timesmr_down", "ETTh2", 720, {"layers": 2}),
        ("timesmr_down", "ETTh1", 96, {"batch_size": 128}),
        ("timesmr_down", "PEMS08", 12, {"layers": 3, "dropout": 0.5, "normalize": False}),
        ("timemixer", "ETTh2", 96, {"batch_size": 16}),
        ("timemixer", "Solar", 720, {"width": 512, "feed_forward": 2048, "learning_rate": 0.001}),
        ("timepro", "ETTh2", 720, {"layers": 1, "patch": 24, "stride": 12}),
        ("timepro", "Exchange", 720, {"learning_rate": 0.0002, "epochs": 5}),
    ],
)
def test_the_paper_preset_has_the_published_run_where_the_papers_table_differs(
    name, dataset, horizon, published
):
    settings = preset_settings("paper", name, dataset, horizon)
    assert {key: settings[key] for key in published} == published
