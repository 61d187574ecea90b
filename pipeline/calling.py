"""Between a Python caller and the pipeline: arguments become settings, and messages name them as arguments again."""

import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from pipeline.config.arguments import in_arguments
from pipeline.config.own_models import import_class, name_class
from pipeline.config.params import ENSEMBLE
from pipeline.config.source import ReadOptions, Source
from pipeline.data.panel import Panel
from pipeline.errors import UserError
from pipeline.io.lists import ListSource
from pipeline.io.reading import read_frame, read_source
from pipeline.notices import Notice, tell
from pipeline.serving.on_demand import Reader


def model_entries(models: Any) -> dict[str, dict[str, Any]]:
    """What `Forecaster` takes as `model`, written as `models` is in params.yaml."""
    if not isinstance(models, Mapping):
        return dict(map(_entry, [models] if isinstance(models, str | type) else models))
    entries = {}
    for model, settings in models.items():
        if not isinstance(settings, Mapping | None):
            raise UserError(f"model: the settings of {model!r} should be a mapping, such as {{}}.")
        name, entry = _entry(model)
        entries[name] = entry | dict(settings or {})
        if "architecture" in entries[name]:
            entries[name] |= _entry(entries[name]["architecture"])[1]
    if entries.get(ENSEMBLE):
        raise UserError("model: the ensemble takes no settings.")
    return entries


def _entry(model: str | type) -> tuple[str, dict[str, Any]]:
    """A model's name on the leaderboard, and its entry as under `models` in params.yaml."""
    if isinstance(model, str) and ":" not in model:
        return model, {}
    with in_callers_words():
        model_class = import_class(model) if isinstance(model, str) else model
    if not isinstance(model_class, type):
        raise UserError(f"model: {model!r} should be a name or a class.")
    architecture = name_class(model_class)
    return model_class.__name__, {"architecture": architecture}


def reader_of(data: Any, options: dict[str, Any], files: bool = False) -> Reader:
    if not (files and isinstance(data, str | Path)):
        return partial(read_frame, data, ReadOptions.parse(options, ""))

    def read(*columns: Any, **more: Any) -> Panel:
        with tempfile.TemporaryDirectory() as cache:
            return read_source(
                Source.parse({"path": str(data), **options}, ""), Path.cwd(), Path(cache), *columns, **more
            )

    return read


def list_source(given: Any, key: str) -> ListSource:
    """From a frame, a file, or a mapping with `path` and read options."""
    if not isinstance(given, str | Path | Mapping):
        return ListSource.of_frame(given, key)
    source = Source.parse(given if isinstance(given, Mapping) else str(given), key)
    with tempfile.TemporaryDirectory() as cache:
        return ListSource.of_source(source, Path.cwd(), Path(cache))


def as_list(given: Any) -> Any:
    if hasattr(given, "tolist"):
        return given.tolist()
    return list(given) if isinstance(given, tuple | range) else given


def with_argument_names(notice: Notice) -> Notice:
    """With settings named as the arguments that they are here."""
    return replace(notice, text=in_arguments(notice.text))


def tell_caller(notices: Iterable[Notice]) -> None:
    tell(*map(with_argument_names, notices))


def with_notes(frame: pd.DataFrame, notices: Iterable[Notice]) -> pd.DataFrame:
    frame.attrs["notes"] = list(dict.fromkeys(notice.text for notice in notices))
    return frame


@contextmanager
def in_callers_words() -> Iterator[None]:
    try:
        yield
    except UserError as error:
        error.args = (in_arguments(str(error)),)
        raise
