import pytest

from pipeline.config.editing import editing, section, styled
from pipeline.config.params import listed_models, load_params, parse_params
from pipeline.errors import UserError
from pipeline.predictors.specs import resolve


def params(defaults=None, models=None, **dataset):
    entry = {"source": "a.csv", "horizons": [24], **dataset}
    return parse_params({"defaults": defaults, "models": models or {"dlinear": {}}, "datasets": {"a": entry}})


def specs(parsed, model):
    return resolve(parsed, "a", parsed.datasets["a"], model)


@pytest.mark.parametrize(
    ("dataset", "message"),
    [
        ({"lookbak": 9}, "datasets.a: unknown key 'lookbak'. Did you mean 'lookback'"),
        (
            {"promotion": {"max_ag": "3d"}},
            "datasets.a.promotion: unknown key 'max_ag'. Did you mean 'max_age'",
        ),
        ({"promotion": {"max_age": "soon"}}, "max_age: 'soon' is not a duration"),
        ({"horizons": [0]}, "datasets.a.horizons: 0 should be greater than 0"),
        ({"lookback": "96"}, "lookback: '96' should be a valid integer or 'auto'. Write it without quotes"),
        ({"preset": None}, "preset: an empty value should be 'default', 'fast', 'best' or 'paper'"),
        ({"split": {"train": 0.9}}, "add up to 1"),
        ({"validation": {"ranges": {"x": {"min": 2, "max": 1}}}}, "ranges.x: min 2 is above max 1"),
    ],
)
def test_a_mistake_is_named_with_its_key(dataset, message):
    with pytest.raises(UserError, match=message):
        params(**dataset)


@pytest.mark.parametrize("name", ["Sales", "a b", "a;ls", "1a", "a-b"])
def test_a_name_that_a_shell_could_misread_is_refused(name):
    with pytest.raises(UserError, match="lower-case"):
        parse_params({"defaults": {}, "models": {}, "datasets": {name: {"source": "a", "horizons": [1]}}})


def test_a_file_from_a_newer_release_is_refused_by_name():
    with pytest.raises(UserError, match=r"params\.yaml has format version 2"):
        parse_params({"format": 2, "novel": 1})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("format: 1\n".encode("utf-16"), "is UTF-16 text.*Save it as UTF-8"),
        ("format: 1\n\n# Zürich\n".encode("cp1252"), "line 3 is not UTF-8"),
        ("# a:\xa0b\nformat:\xa01\n\ndefaults:\n  lookback: 9\n".encode(), "line 2 has a no-break space"),
        ("format:\u30001\ndefaults:\n  lookback: 9\n".encode(), "line 1 has a full-width space"),
        (b"defaults:\n\tlookback: 9\n", "line 2 has a tab"),
    ],
)
def test_a_fault_that_an_editor_does_not_show_is_named(content, message, tmp_path):
    (tmp_path / "params.yaml").write_bytes(content)
    with pytest.raises(UserError, match=message):
        load_params(tmp_path / "params.yaml")


def test_bad_yaml_is_reported_with_its_line(tmp_path):
    (tmp_path / "params.yaml").write_text("defaults: {}\nmodels: [a\ndatasets: {}\n")
    with pytest.raises(UserError, match="line 3"):
        load_params(tmp_path / "params.yaml")


def test_a_dataset_changes_one_key_of_a_default_policy_and_keeps_the_rest():
    policy = (
        params({"promotion": {"keep": 3, "max_age": "9d"}}, promotion={"keep": 5}).datasets["a"].promotion
    )
    assert (policy.keep, policy.max_age) == (5, "9d")


def test_a_catalog_split_outranks_the_defaults():
    assert params({"split": {"test": 0.3}}, source="ETTh1").datasets["a"].split.train == 8640


def test_each_layer_of_settings_outranks_the_one_before():
    parsed = params(
        {"training": {"epochs": 1, "patience": 1, "seed": 1, "clip": 1}},
        {"dlinear": {"patience": 2, "seed": 2, "clip": 2}},
        training={"seed": 3, "clip": 3},
        overrides={"dlinear": {"clip": 4}},
    )
    training = specs(parsed, "dlinear")[0].training
    assert (training.epochs, training.patience, training.seed, training.clip) == (1, 2, 3, 4)


def test_the_paper_preset_follows_the_dataset_and_horizon():
    first, second = specs(
        params(None, {"timepro": {}}, source="ETTh1", preset="paper", horizons=[96, 192]), "timepro"
    )
    assert (first.network["width"], second.network["width"]) == (16, 32)
    assert (first.training.loss, first.training.profile, first.training.learning_rate) == (
        "mse",
        "none",
        7e-5,
    )


def test_groups_and_training_settings_reach_only_the_models_that_use_them():
    models = {"ridge": {}, "timemixer": {}, "timesmr_down": {}}
    plain, changed = params(None, models), params(None, models, groups=2)
    assert [specs(plain, name) == specs(changed, name) for name in models] == [True, True, False]
    assert specs(plain, "ridge") == specs(params(None, models, training={"epochs": 1}), "ridge")


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({}, "no architecture 'mine'"),
        ({"architecture": "timemixer", "widht": 8}, "models.mine: unknown key 'widht'. Did you mean 'width'"),
        ({"architecture": "timemixer", "halvings": 9, "lookback": 96}, "models.mine, with lookback 96"),
        ({"architecture": "timemixer", "halvings": 10}, "models.mine, with lookback auto"),
        ({"architecture": "patchtst", "heads": 5}, "heads"),
    ],
)
def test_a_variant_that_cannot_work_is_refused(entry, message):
    with pytest.raises(UserError, match=message):
        specs(params(None, {"mine": entry}), "mine")


def test_a_listed_model_needs_an_entry():
    with pytest.raises(UserError, match="Did you mean 'dlinear'"):
        listed_models(params(models={"dlinear": {}}, overrides={"dlinar": {}}), "a")


def test_editing_keeps_comments_and_writes_nothing_invalid(tmp_path):
    file = tmp_path / "params.yaml"
    file.write_text("# mine\ndefaults: {lookback: 12}  # short\nmodels:\n  naive: {}\ndatasets: {}\n")
    with editing(file) as content:
        section(content, "datasets")["a"] = styled({"source": "no", "horizons": [1, 2]})
    written = file.read_text()
    assert all(text in written for text in ("# mine", "# short", 'source: "no"', "horizons: [1, 2]"))
    with pytest.raises(UserError), editing(file) as content:
        content["datasets"]["a"]["horizons"] = []
    assert file.read_text() == written


def test_an_address_between_brackets_is_quoted_for_the_stricter_of_dvcs_parsers(tmp_path):
    file = tmp_path / "params.yaml"
    file.write_text("defaults: {}\nmodels: {}\n")
    outputs = [{"path": "sqlite:///shop.db", "table": "forecasts"}]
    with editing(file) as content:
        section(content, "datasets")["a"] = styled({"source": "a.csv", "horizons": [1], "outputs": outputs})
    assert 'outputs: [{path: "sqlite:///shop.db", table: forecasts}]' in file.read_text()


def test_a_datasets_null_split_overrides_the_default():
    entry = {"source": "a.csv", "horizons": [1]}
    content = {
        "defaults": {"split": {"test": 30}},
        "models": {},
        "datasets": {"a": entry | {"split": None}, "b": entry},
    }
    datasets = parse_params(content).datasets
    assert (datasets["a"].split, datasets["b"].split.test) == (None, 30)
