"""Reading params.yaml into one `Dataset` per entry."""

import codecs
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError

from pipeline.config import catalog
from pipeline.config.base import Settings
from pipeline.config.dataset import Dataset
from pipeline.config.models import ALWAYS, FAST, MODELS
from pipeline.config.models import ENSEMBLE as ENSEMBLE
from pipeline.config.policies import Retention
from pipeline.config.source import Source
from pipeline.errors import UserError, suggestion
from pipeline.files import check_format

FORMAT = 1
NAME = re.compile(r"[a-z][a-z0-9_]*")
_FALSE_SPACE = re.compile(r"^(?: *|[^#\n]*?:)([\xa0\u3000])|^ *(\t)[ \t]*[^#\s]", re.MULTILINE)
_SPACE_NAMES = {"\t": "a tab", "\xa0": "a no-break space", "\u3000": "a full-width space"}
_MERGED = ("validation", "promotion", "monitoring", "tracking", "overrides", "tuning")


class _File(Settings):
    format: int = FORMAT
    defaults: dict[str, Any] | None
    models: dict[str, dict[str, Any] | None]
    datasets: dict[str, dict[str, Any]]
    retention: dict[str, Any] | bool | None = None


@dataclass(frozen=True)
class Params:
    """The content of params.yaml, with `defaults` and the catalog folded into each dataset."""

    training: dict[str, Any]
    """`defaults.training`, kept apart because it ranks below a model's own entry."""
    models: dict[str, dict[str, Any]]
    """The file's entries, and a plain one for each other built-in model."""
    datasets: dict[str, Dataset]
    retention: Retention | None = None
    """None if runs are not to clean."""
    entries: tuple[str, ...] = ()
    """The models that the file has under `models`, which are those with a DVC stage."""

    def dataset(self, name: str) -> Dataset:
        if name not in self.datasets:
            raise UserError(f"params.yaml has no dataset {name!r}. {suggestion(name, self.datasets)}")
        return self.datasets[name]


def listed_models(params: Params, name: str) -> list[str]:
    """The models that may compete on a dataset, the ensemble included."""
    problem = params.datasets[name]
    offered = list(params.models if problem.models == "auto" else params.entries)
    if {"ets", "lightgbm", ENSEMBLE} <= set(offered) and "regression" not in offered:
        # A table with the stock models may be older than this one. A dataset's own list can leave it out.
        offered.append("regression")
    if isinstance(problem.models, list):
        listed = list(dict.fromkeys(problem.models))
    elif problem.preset == "fast" and any(model in offered for model in FAST):
        listed = [model for model in (*FAST, ENSEMBLE) if model in offered]
    else:
        listed = offered
    named = {"models": listed, "overrides": list(problem.overrides), "tuning": list(problem.tuning)}
    for key, models in named.items():
        for model in models:
            if model not in params.models:
                raise UserError(
                    f"datasets.{name}.{key}: {model!r} is not an entry under `models`. "
                    f"{suggestion(model, params.models)}"
                )
    if params.models.get(ENSEMBLE) or problem.overrides.get(ENSEMBLE):
        raise UserError("the ensemble has no settings: write `ensemble: {}`.")
    if set(listed) <= {ENSEMBLE}:
        raise UserError(f"datasets.{name}.models: list at least one model besides the ensemble.")
    return listed


def optional_models(params: Params, name: str) -> list[str]:
    """The listed networks that compete only if `default_models` takes them for the dataset's shape.

    They are those with no settings, under `models: auto` or in a full table of `models`, as the sample has it. A model
    that the user has listed or given a setting always trains, and so does each one of a table that is thinned out.
    """
    problem = params.datasets[name]
    stock: dict[str, dict[str, Any]] = {model: {} for model in MODELS if model not in ALWAYS}
    # With no trees in the table, the networks are its strong models.
    is_full_table = {*stock, "lightgbm"} <= set(params.entries)
    is_chosen_for_the_user = problem.models == "auto" or (problem.models is None and is_full_table)
    if problem.preset != "default" or not is_chosen_for_the_user:
        return []
    stock["context_mlp_profile"] = {"architecture": "context_mlp", "profile": "auto"}
    return [
        model
        for model in stock
        if params.models.get(model) == stock[model] and model not in problem.overrides
    ]


def check_name(name: str, kind: str) -> None:
    """Names reach a shell command and a path, so they are kept plain."""
    if not NAME.fullmatch(name):
        raise UserError(
            f"the {kind} name {name!r} must be a lower-case letter, then lower-case letters, digits or _."
        )


def _text(path: Path) -> str:
    """Only UTF-8 will do, since DVC reads the same file and takes nothing else."""
    try:
        return path.read_text(encoding="utf-8-sig")
    except UnicodeDecodeError as error:
        if error.object.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            raise UserError(f"{path.name} is UTF-16 text, which DVC cannot read. Save it as UTF-8.") from None
        line = error.object.count(b"\n", 0, error.start) + 1
        raise UserError(f"{path.name}, line {line} is not UTF-8 text. Save the file as UTF-8.") from None


def read_yaml(path: Path, parser: YAML | None = None) -> Any:
    text = _text(path)
    try:
        return (parser or YAML(typ="safe", pure=True)).load(text)
    except YAMLError as error:
        # These look like spaces, and the parser often stumbles only some lines later.
        if space := _FALSE_SPACE.search(text):
            line = text.count("\n", 0, space.start()) + 1
            character = _SPACE_NAMES[space[1] or space[2]]
            raise UserError(
                f"{path.name}, line {line} has {character}. YAML needs plain spaces there."
            ) from None
        mark = getattr(error, "problem_mark", None)
        place = f", line {mark.line + 1}" if mark else ""
        raise UserError(
            f"{path.name}{place} is not valid YAML: {getattr(error, 'problem', error)}."
        ) from None


def load_params(path: Path) -> Params:
    return parse_params(read_yaml(path))


def parse_params(content: Any) -> Params:
    if not isinstance(content, dict):
        raise UserError("params.yaml needs the keys defaults, models and datasets.")
    if isinstance(content.get("format"), int):
        check_format(content["format"], FORMAT, "params.yaml")
    file = _File.parse(content, "")
    defaults = dict(file.defaults or {})
    Dataset.parse({"source": "-", "horizons": [1], **defaults}, "defaults")
    training = defaults.pop("training", {})
    for name in file.models:
        check_name(name, "model")
    datasets = {name: _dataset(name, given, defaults) for name, given in file.datasets.items()}
    models = {name: entry or {} for name, entry in file.models.items()}
    if ENSEMBLE in models:  # its stage trains the models that have none of their own
        models |= {name: {} for name in MODELS if name not in models}
    retention = None
    if file.retention is not None and file.retention is not False:
        retention = Retention.parse({} if file.retention is True else file.retention, "retention")
    return Params(training, models, datasets, retention, tuple(file.models))


def _dataset(name: str, given: dict[str, Any], defaults: dict[str, Any]) -> Dataset:
    check_name(name, "dataset")
    where = f"datasets.{name}"
    entry = None
    if "source" in given:
        entry = catalog.lookup(Source.parse(given["source"], f"{where}.source").path)
    settings = defaults | (entry.dataset if entry else {}) | given
    for key in _MERGED:
        if key in defaults and key in given:
            settings[key] = _merged(defaults[key], given[key])
    return Dataset.parse(settings, where)


def _merged(base: Any, over: Any) -> Any:
    if isinstance(base, dict) and isinstance(over, dict):
        return {**base, **{key: _merged(base.get(key), value) for key, value in over.items()}}
    return over
