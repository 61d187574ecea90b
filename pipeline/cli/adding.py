"""Adding a dataset to params.yaml, with all that was detected about its source, after checking that it reads."""

import os
import re
import unicodedata
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import numpy as np

from pipeline.config import catalog
from pipeline.config.addresses import is_database_url, refuse_secrets, variable_in
from pipeline.config.dataset import SPLIT_LOOKBACK, Dataset, HolidayColumn, too_few_rows
from pipeline.config.editing import editing, section, styled
from pipeline.config.exclusions import exclusion_columns
from pipeline.config.params import Params, listed_models, load_params, optional_models, parse_params
from pipeline.config.source import Source
from pipeline.data import splits
from pipeline.data.diagnostics import notes_of
from pipeline.data.extent import size_in_words
from pipeline.data.panel import Panel
from pipeline.data.patterns import positions
from pipeline.errors import UserError, suggestion
from pipeline.io import database
from pipeline.io.lists import ListSource, read_adjustments, read_events
from pipeline.io.reading import read_future, read_source
from pipeline.project import Project

_LONGEST_HORIZON = 96


def add_dataset(
    project: Project, name: str | None, source: dict[str, Any], settings: dict[str, Any]
) -> tuple[str, list[str]]:
    """Give the dataset's name, and notes on how the data was understood."""
    entry = catalog.lookup(source["path"])
    name = name or _name_for(entry.name if entry else _last_part(source.get("table")) or source["path"])
    if name in load_params(project.params).datasets:
        raise UserError(
            f"params.yaml has a dataset {name!r} already. Edit it there, or choose another --name."
        )
    given = Source.parse(source, "")
    if database.is_database(given):
        refuse_secrets(given.path)
    options = given.model_dump(mode="json", exclude_defaults=True, exclude={"path"})
    source = {"path": entry.name if entry else _from_root(project, given.path), **options}
    written = {"source": source, "horizons": entry.dataset["horizons"] if entry else [1]}
    written |= _with_paths_from_root(project, settings)
    notes = []
    with editing(project.params) as content:
        section(content, "datasets")[name] = styled(written)
        params = parse_params(content)
        dataset = params.datasets[name]
        _add_entries(content, params, name)
        if not entry:
            panel = _read_new_source(project, dataset)
            _check_roles(project, panel, dataset)
            written |= {
                "source": source | panel.read_options,
                **_fitted_lengths(panel, dataset, settings, name),
            }
            measured = [column for column in dict.fromkeys(panel.columns) if column not in dataset.inputs]
            # So that a later column changes no id. In a wide table of several columns, a new one is a new series.
            if not dataset.targets and (panel.id_columns or len(measured) == 1):
                written["targets"] = measured
            if len(panel.id_columns) > 1:
                written.setdefault("id_columns", True)
            content["datasets"][name] = styled(written)
            notes = _notes(panel, dataset.inputs, [key for key in panel.read_options if key not in source])
    lookback = written.get("lookback", dataset.lookback)
    return name, [*notes, f"Horizons {', '.join(map(str, written['horizons']))}; lookback {lookback}."]


def _add_entries(content: Any, params: Params, name: str) -> None:
    """Give each model that the dataset will surely train a DVC stage of its own, so that they run side by side."""
    listed = listed_models(params, name)
    if (content["defaults"] or {}).get("models") != "auto":
        return  # a dataset that lists no models would take the new entries for its own
    for model in listed:
        if model not in (*params.entries, *optional_models(params, name)):
            content["models"][model] = {}


def _read_new_source(project: Project, dataset: Dataset) -> Panel:
    """Series that share a present go on one clock, so that no later launch or end changes the stored `kind`."""

    def read(options: dict[str, Any]) -> Panel:
        source = dataset.source.model_copy(update=options)
        return read_source(source, project.root, project.cache, dataset.inputs, dataset.targets or ())

    panel = read({})
    if dataset.source.kind is None and not panel.shared_clock and _most_reach_the_newest_time(panel):
        columns = list(dict.fromkeys(panel.columns)) if panel.id_columns else None
        with suppress(UserError):  # too large on one clock, say
            aligned = read({"kind": "aligned"})
            has_same_variables = set(aligned.names) == set(panel.names)
            panel = aligned if has_same_variables else read({"kind": "aligned", "columns": columns})
    return panel


def _most_reach_the_newest_time(panel: Panel) -> bool:
    """As a shop's products do, whenever they were launched."""
    if not panel.clock.is_dated:
        return False
    ends = panel.ticks_at(np.arange(len(panel.names)), panel.spans[:, 1] - 1)
    return bool((ends == ends.max()).mean() > 0.5)


def _check_roles(project: Project, panel: Panel, dataset: Dataset) -> None:
    columns = [*dict.fromkeys(panel.columns), *panel.id_columns] if panel.id_columns else panel.names
    by_series = [dataset.holidays.column] if isinstance(dataset.holidays, HolidayColumn) else []
    roles = {"known": dataset.known, "static": dataset.static, "holidays": by_series}
    roles |= {"exclude": exclusion_columns(dataset.exclude), "hierarchy": dataset.level_columns}
    for option, names in roles.items():
        if absent := [name for name in names if name not in columns]:
            raise UserError(f"--{option}: there is no column {absent[0]!r}. {suggestion(absent[0], columns)}")
    if dataset.targets:
        positions(dataset.targets, list(dict.fromkeys([*panel.names, *columns])), "--targets")
    if dataset.future:
        if not (dataset.known or dataset.all_static or dataset.like or len(panel.id_columns) > 1):
            raise UserError("--future gives the known columns over the horizon. Name them with --known.")
        read = partial(read_source, dataset.future, project.root, project.cache)
        read_future(panel, dataset.known, read, dataset.all_static)
    for source, read_list in ((dataset.events, read_events), (dataset.adjustments, read_adjustments)):
        if source:
            read_list(ListSource.of_source(source, project.root, project.cache), panel, dataset.all_static)


def _notes(panel: Panel, inputs: list[str], stored: list[str]) -> list[str]:
    clock = f"one every {panel.clock.frequency}" if panel.clock.is_dated else "with no time column"
    notes = [f"Read {size_in_words(panel, inputs)}, {clock}.", *notes_of(panel)]
    if stored:
        notes.append(f"Stored as detected, for every later run: {', '.join(stored)}.")
    return notes


def _last_part(table: str | None) -> str | None:
    return table and table.rpartition(".")[2]


def _name_for(path: str) -> str:
    file = Path(urlsplit(path).path if "://" in path else path)
    stem = next((part for part in (file.name.split(".")[0], file.parent.name) if re.search(r"\w", part)), "")
    plain = unicodedata.normalize("NFKD", stem).encode("ascii", "ignore").decode().lower()
    name = re.sub(r"[^a-z0-9]+", "_", plain).strip("_")
    return name if name[:1].isalpha() else f"data_{name}".rstrip("_")


def _from_root(project: Project, path: str) -> str:
    """Stages run in the project's root. A file inside the project stays relative, so that clones find it."""
    if is_database_url(path):
        return database.from_root(path, project.root)
    if "://" in path or variable_in(path):
        return path
    local = Path(os.path.normpath(Path(path).expanduser().absolute()))
    text = (local.relative_to(project.root) if local.is_relative_to(project.root) else local).as_posix()
    return f"./{text}" if catalog.lookup(text) else text


def _with_paths_from_root(project: Project, settings: dict[str, Any]) -> dict[str, Any]:
    def moved(place: str | dict[str, Any]) -> str | dict[str, Any]:
        if isinstance(place, str):
            return _from_root(project, place)
        return place | {"path": _from_root(project, place["path"])}

    settings = dict(settings)
    for key in settings.keys() & {"future", "events", "adjustments"}:
        settings[key] = moved(settings[key])
    if "outputs" in settings:
        settings["outputs"] = list(map(moved, settings["outputs"]))
    return settings


def _fitted_lengths(panel: Panel, dataset: Dataset, given: dict[str, Any], name: str) -> dict[str, Any]:
    """The horizon, if the user left it open: one season, or less for short data. A split must have room for it."""
    season = dataset.season or panel.clock.season
    rows = np.diff(panel.spans)
    usual = min(season if season > 1 else 12, _LONGEST_HORIZON)
    if dataset.split is None:
        horizons = given.get("horizons") or [max(1, min(usual, int(np.median(rows)) // 5))]
        if max(horizons) >= rows.max():
            raise too_few_rows(name, rows.max(), max(horizons))
        return {"horizons": horizons}
    edges = splits.split_edges(panel, dataset.split)
    train, validation, test = np.median(np.diff(edges), 0).astype(int).tolist()
    horizons = given.get("horizons") or [max(1, min(usual, validation // 2, test // 2))]
    roomy = max((train - max(horizons)) // 2, 8)
    lengths: dict[str, Any] = {"horizons": horizons}
    lookback = min(SPLIT_LOOKBACK, roomy) if dataset.lookback == "auto" else dataset.lookback
    if "lookback" not in given and lookback > roomy:  # a number under `defaults`
        lookback = lengths["lookback"] = roomy
    splits.require_windows(panel, edges, lookback, max(horizons), name)
    return lengths
