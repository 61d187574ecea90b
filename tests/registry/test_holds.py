"""Holds, and a registry that gains a version every night. Its bundles are bare: the store only checks them."""

import json
import shutil
from pathlib import Path

import pytest
from typer.testing import CliRunner

from pipeline.cli import app
from pipeline.errors import NightcastError, UserError
from pipeline.monitoring.reminders import hold_alerts
from pipeline.registry.store import Index, ModelVersions
from tests.registry.nights import night

FORMATS = Path(__file__).parents[1] / "formats"


@pytest.fixture
def store(tmp_path):
    (tmp_path / "params.yaml").write_text("{}")
    store = ModelVersions(tmp_path / "registry", "shop", 6)
    for _ in range(5):
        night(store, keep=4)
    return store


def test_a_rollback_holds_until_it_is_released_and_reminds_meanwhile(store):
    assert store.read().hold is None and hold_alerts(store.registry, "shop") == []
    event = store.rollback("Too low on Mondays.")
    assert store.read().hold == {"who": event["who"], "when": event["time"], "why": "Too low on Mondays."}
    [alert] = hold_alerts(store.registry, "shop")
    assert alert.kind == "hold"
    for words in ("version 4", "Too low on Mondays.", "nightcast registry release shop --horizon 6"):
        assert words in alert.text
    store.release("Mended.")
    assert store.read().hold is None and hold_alerts(store.registry, "shop") == []
    with pytest.raises(UserError, match="is not held"):
        store.release("Again.")


def test_a_long_hold_costs_neither_the_held_version_nor_those_before_it(store):
    store.hold("Audit.")
    for _ in range(9):
        night(store, keep=4)
    assert [entry["version"] for entry in store.read().versions] == [2, 3, 4, 5, 11, 12, 13, 14]
    assert [store.rollback("Further.")["version"] for _ in range(3)] == [4, 3, 2]


def test_nothing_in_production_cannot_be_held(tmp_path):
    with pytest.raises(UserError, match="no version in production"):
        ModelVersions(tmp_path, "shop", 6).hold("Why.")


def quiet_nights(index, count):
    for _ in range(count):
        index.record("keep", 5, "No better.", case=str(index.recorded()))
        index.forget_old_events()


def test_years_of_decisions_push_out_neither_a_manual_action_nor_why_production_is_there(store):
    store.hold("Audit.")
    store.release("Done.")
    with store.changing() as index:
        quiet_nights(index, 1000)
    history = store.read().history
    assert [event["number"] for event in history] == [*range(1, 8), *range(908, 1008)]
    assert [event["reason"] for event in history[5:7]] == ["Audit.", "Done."]


def test_a_history_that_has_forgotten_events_still_knows_its_own_past_from_anothers(store):
    with store.changing() as index:
        quiet_nights(index, 3)
    early, late, forked = store.read(), store.read(), store.read()
    quiet_nights(late, 300)
    forked.record("hold", 5, "Elsewhere.")
    assert late.extends(early) and late.extends(late) and late.extends(Index())
    assert not early.extends(late) and not late.extends(forked) and not forked.extends(late)


def test_the_commands_hold_and_release_and_the_list_shows_how_far_each_version_has_seen(store, monkeypatch):
    monkeypatch.chdir(store.registry.parent)
    monkeypatch.setenv("COLUMNS", "200")

    def registry(*words):
        return CliRunner().invoke(app, ["registry", *words], catch_exceptions=False).output

    assert "registry release shop --horizon 6" in registry(
        "hold", "shop", "--horizon", "6", "--reason", "Audit"
    )
    last = json.loads(registry("list", "--json"))[-1]
    assert (last["seen_until"], last["trained_until"], last["recipe"]) == (105, 55, {"naive": 1.0})
    assert last["hold"]["why"] == "Audit" and "production, staging, held" in registry("list")
    assert "no longer held" in registry("release", "shop")
    assert store.read().hold is None


def test_an_index_of_format_1_opens_unheld_and_loses_nothing_when_it_changes(tmp_path):
    store = ModelVersions(shutil.copytree(FORMATS / "v1/registry", tmp_path / "registry"), "waves", 4)
    old = json.loads((store.folder / "index.json").read_text())
    assert store.read().hold is None
    store.rollback("Why.")
    new = json.loads((store.folder / "index.json").read_text())
    assert new["format"] == 3
    for before, after in zip(old["versions"], new["versions"], strict=True):
        added = {"seen_until": before["trained_until"], "gate": None, "first_staged": before["version"]}
        assert after == before | added
    assert new["history"][:2] == [old["history"][0] | {"number": 1}, old["history"][1] | {"number": 2}]


def test_the_stored_index_of_format_2_is_still_held():
    index = ModelVersions(FORMATS / "index_2", "shop", 6).read()
    assert index.hold["why"] == "Too low on Mondays." and index.recorded() == 5
    assert (index.aliases, index.earlier_production) == ({"staging": 4, "production": 2}, [1])
    assert index.aliased("production")["seen_until"] == 102


@pytest.mark.parametrize("content", ["[]", "{}", '{"format": 2, "other": 1}'])
def test_a_file_that_is_no_index_is_named_and_costs_no_version(store, content):
    for file in (store.folder / "index.json", store.index_copy):
        file.write_text(content)
    with pytest.raises(NightcastError, match=r"index\.json is damaged"):
        store.hold("Why.")
    assert store.path(5).exists()
