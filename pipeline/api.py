"""The Python API. It needs no project, and imports none of the orchestration tools."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd

from pipeline.backtest.accuracy import error_sums, measures, require_groups
from pipeline.backtest.bundling import INTERNAL, Finalist
from pipeline.backtest.contest import contest
from pipeline.backtest.repeats import repeat_choice
from pipeline.backtest.updating import updated
from pipeline.calling import (
    as_list,
    in_callers_words,
    list_source,
    model_entries,
    reader_of,
    tell_caller,
    with_argument_names,
    with_notes,
)
from pipeline.config.arguments import DATA
from pipeline.config.dataset import Preset, Problem
from pipeline.config.models import ALWAYS, EVERY, FAST, default_models
from pipeline.config.outputs import Output, require_apart
from pipeline.config.own_models import name_class
from pipeline.config.params import ENSEMBLE, Params
from pipeline.config.source import ReadOptions
from pipeline.config.sums import Period, Sums
from pipeline.config.training import RunSpec, Training
from pipeline.data.card import within_ranges
from pipeline.data.future import with_future
from pipeline.data.marked_periods import unmatched_periods
from pipeline.data.panel import Panel
from pipeline.data.roles import Roles
from pipeline.data.task import Task
from pipeline.errors import UserError, count
from pipeline.forecasting.adjustments import Adjustment
from pipeline.forecasting.bundle import Bundle
from pipeline.forecasting.forecast import Forecast
from pipeline.forecasting.manifest import MANIFEST, WEIGHTS
from pipeline.forecasting.plot import plot_forecast
from pipeline.io.lists import read_adjustments, read_events
from pipeline.io.reading import read_future, to_frame
from pipeline.migrations.bundles import load_bundle
from pipeline.monitoring.anomalies import anomalies
from pipeline.notices import Notice, Severity, sent_to
from pipeline.predictors.base import Predictor
from pipeline.predictors.specs import resolve
from pipeline.progress import progress_bar
from pipeline.project import Project
from pipeline.registry.store import find_versions
from pipeline.serving.on_demand import Plan, forecast_from, read_for
from pipeline.serving.outputs import write_output
from pipeline.serving.production import production_bundle, stored_adjustments

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from torch.nn import Module

Frame = Any
"""A pandas DataFrame or Series, a pyarrow table or a polars frame."""


def read_table(source: str | Path, **options: Any) -> pd.DataFrame:
    """Read a file, folder, URL, database or catalog name onto a regular grid, as `nightcast add` does.

    Args:
        source: A path, a URL, a database's address, or a name in the catalog such as `ETTh1`.
        options: The read options of docs/data.md, such as `time="date"` or `resample="sum"`.

    Returns:
        A wide frame indexed by time if the variables share their rows, and otherwise `unique_id`, `ds` and `y`.
        `attrs["notes"]` says what was assumed or changed.

    Example:
        table = read_table("sales.csv", time="date")
        print(table.attrs["notes"])
    """
    with in_callers_words():
        panel = reader_of(source, options, files=True)()
    tell_caller(notice for notice in panel.notices if notice.severity > Severity.NOTE)
    return with_notes(to_frame(panel), panel.notices)


class Forecaster:
    """Lets several models compete on your latest rows, refits the best mix on all rows, and forecasts with it.

    Args:
        horizon: How many steps to forecast.
        model: One model or several: a name, or your own subclass of `Predictor` or `Network`. Add `ensemble` to
            weigh them. By default the data and the device decide, and their ensemble forecasts. A mapping gives
            variants and settings by model, as `models` does in params.yaml:
            `{"narrow": {"architecture": "timemixer", "width": 8}, "ets": {}, "ensemble": {}}`.
        lookback: The steps of history that a model reads. `auto` follows the season, the horizon and the rows.
        targets: The columns to forecast; by default all with no other role. The other numbers are past inputs.
        known: Columns whose values are known over the horizon too, such as a planned price.
        static: Columns with one value for each series, such as a region.
        future: The known columns over the horizon, and any new series with its static columns: a frame or a file.
            `predict` takes them too.
        holidays: A country or region such as `US` or `DE-BY`, or `{"column": NAME}` for one by series.
        events: A list with `date` and `name`, and optionally `until` and id or static columns: a frame or a file.
            To give a fitted or loaded model more dates, assign `forecaster.events`.
        adjustments: A list of changes to the forecast, as a frame or a file: id or static columns, `ds`, one of
            `set`, `add` or `scale`, and `reason`. To change it after the fit, assign `forecaster.adjustments`.
        exclude: Periods that are neither learned from nor scored, such as
            `[{"from": "2024-03-01", "to": "2024-03-10", "ids": ["north"]}]`; or `{"column": NAME}`, true on such rows.
        id_columns: Whether each forecast has your own id columns too, beside `unique_id`.
        quantiles: Levels such as `[0.1, 0.9]`, which add the columns `q_0.1` and `q_0.9`.
        season: The steps in the main cycle; by default from the dates.
        hierarchy: Levels above the series, as lists of id or static columns: `[[], ["state"]]`, where `[]` is the
            total. They are forecast too, and every level adds up.
        like: For each series with no history, the one that it resembles: `{"new id": "existing id"}`.
        split: Fixed training, validation and test rows, in place of rolling origins.
        refit: Whether the model that forecasts is fitted on all rows, or is the one that was scored.
        preset: `fast` is a cheaper recipe that downloads nothing, `best` trains every model, and `paper` gives
            each network its published settings.
        budget: About how long the fit may take on one core, such as `10m`. It is turned into counted work, so
            results repeat. A smaller one shrinks the costly models, and asks more of those that are served.
        groups: TimesMR's groups of variables.
        ranges: Bounds by column, such as `{"balance": {"min": -500}}`. Values beyond them count as missing.
        outputs: Files, object stores or tables that each forecast is written to. Its rows are labelled as
            the dataset `data`, so each forecaster needs a table of its own. A what-if is not written: a `future` in
            `predict` that differs from the forecaster's own plan, or from the one it has published for those steps.
        settings: Training settings, such as `epochs` or `seed`; with a single model, its own settings too.

    Example:
        forecaster = Forecaster(14, targets="units", known="price", holidays="US", preset="fast")
        forecast = forecaster.fit(sales).predict(future=plan)
    """

    leaderboard: pd.DataFrame | None = None
    """Each model's errors and weight, after `fit` or `load`."""
    version: int | None = None
    """The registry's version, after `load_production`."""

    def __init__(
        self,
        horizon: int,
        model: str | type | Sequence[str | type] | Mapping[str, Mapping[str, Any] | None] | None = None,
        *,
        lookback: int | Literal["auto"] = "auto",
        targets: str | Sequence[str] | None = None,
        known: str | Sequence[str] | None = None,
        static: str | Sequence[str] | None = None,
        future: Frame | str | Path | None = None,
        holidays: str | Mapping[str, str] | None = None,
        events: Frame | str | Path | None = None,
        adjustments: Frame | str | Path | None = None,
        exclude: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
        id_columns: bool = False,
        quantiles: Sequence[float] | None = None,
        season: int | None = None,
        hierarchy: Sequence[Sequence[str]] | None = None,
        like: Mapping[Any, Any] | None = None,
        split: Mapping[str, Any] | None = None,
        refit: bool = True,
        preset: Preset = "default",
        budget: str | None = None,
        groups: str | int | Mapping[str, Sequence[str]] = "sqrt",
        ranges: Mapping[str, Mapping[str, float]] | None = None,
        outputs: Sequence[str | Path | Mapping[str, Any]] | str | Path = (),
        **settings: Any,
    ) -> None:
        entries = model_entries(ENSEMBLE if model is None else model)
        # With no model named, the data's shape adds to these at the fit.
        self._follows_shape = list(entries) == [ENSEMBLE] and preset not in ("fast", "best")
        if list(entries) == [ENSEMBLE]:
            entries = {name: {} for name in (*{"fast": FAST, "best": EVERY}.get(preset, ALWAYS), ENSEMBLE)}
        names = list(entries)
        trained = [name for name in names if name != ENSEMBLE]
        if not trained:
            raise UserError("name at least one model.")
        shared = {
            key: settings.pop(key)
            for key in list(settings)
            if key in Training.model_fields or len(trained) > 1
        }
        given = {
            "horizons": [horizon.item() if hasattr(horizon, "item") else horizon],
            "lookback": lookback,
            "targets": as_list(targets),
            "known": as_list(known),
            "static": as_list(static),
            "holidays": holidays,
            "exclude": exclude,
            "id_columns": id_columns,
            "quantiles": as_list(quantiles),
            "season": season,
            "hierarchy": hierarchy,
            "like": like,
            "split": split,
            "refit": refit,
            "preset": preset,
            "budget": budget,
            "groups": groups,
            "validation": {"ranges": ranges or {}},
            "training": shared,
        }
        with in_callers_words():
            self._problem = Problem.parse(given, "")
            params = Params({}, {name: entries[name] | settings for name in trained}, {})
            self._specs = [resolve(params, DATA, self._problem, name, "model")[0] for name in trained]
            places = [outputs] if isinstance(outputs, str | Path | Mapping) else outputs
            self._outputs = [
                Output.parse(place if isinstance(place, Mapping) else str(place), "outputs")
                for place in places
            ]
            require_apart(self._outputs)
        self._published: Plan | None = None
        self._with_ensemble = ENSEMBLE in names
        self._future = future
        self.events = events
        self.adjustments = adjustments
        self._agreed: list[Adjustment] | None = None
        self._bundle: Bundle | None = None
        self._source: Panel | None = None
        self._recipe: Finalist | None = None
        self._scored: list[Predictor] = []
        self._separate = False

    def fit(self, data: Frame, **options: Any) -> Self:
        """Let the models compete on a table, and refit the best mix on all of its rows.

        Args:
            data: A column of dates and columns of values, with a column of ids for several series. It may be a
                pandas DataFrame or Series, a pyarrow table or a polars frame.
            options: How to read it where that is not plain, such as `time="date"`, `id="store"`, or
                `frequency="D", resample="sum"` for a log of events.

        Returns:
            The forecaster itself. Its `leaderboard` has each model's errors and weight.

        Example:
            print(Forecaster(14, "ets", targets="units").fit(sales, time="date", id="store").leaderboard)
        """
        problem = self._problem
        with in_callers_words():
            source = self._completed(reader_of(data, options)(problem.inputs, problem.targets or ()))
            separate = options.get("kind") == "independent"
            task = Task.of(source, problem, DATA, separate=separate)
            tell_caller(unmatched_periods(task.panel, task.card.roles))
            self._adjustments_for(source)  # a wrong list is refused now, and not after minutes of fitting
            with progress_bar("Fitting") as show:
                outcome = contest(task, self._specs_for(task), self._with_ensemble, show, self._scored)
        tell_caller(outcome.notices)
        candidates = [candidate for seeds in outcome.runs.values() for candidate in seeds]
        self._scored = [fit.predictor for candidate in candidates for fit in reversed(candidate.fits)]
        self._bundle = outcome.bundle
        self._recipe = outcome.recipe
        self._source = source
        self._separate = separate
        self._agreed = None
        self._published = None
        self.version = None
        self.leaderboard = pd.DataFrame(outcome.rows)
        return self

    def update(self, data: Frame, **options: Any) -> Self:
        """Refit the same models, with the same weights and bands, on newer rows. There is no contest.

        Networks go on from their weights. The leaderboard and the backtest stay those of the last `fit`.

        Args:
            data: The table with its newer rows, and with the history that the models are to learn from.
            options: Read options, where they differ from those of the fit.

        Returns:
            The forecaster itself, which now forecasts from the end of these rows.

        Example:
            forecast = forecaster.update(sales).predict(future=plan)
        """
        bundle = self._fitted()
        problem = self._problem.model_copy(update={"split": None})
        with in_callers_words():
            source = self._completed(read_for(bundle, reader_of(data, options)))
            self._bundle = updated(bundle, Task.of(source, problem, DATA, separate=self._separate))
        self._source = source
        self.version = None
        return self

    def network(self, name: str) -> "Module":
        """A model's trained torch module.

        Args:
            name: The model's name on the leaderboard. One that got no weight is given as it was scored.

        Returns:
            The module, in evaluation mode. With several seeds, it is the first one's that has a weight.

        Example:
            small = Forecaster(14, "dlinear", targets="units", epochs=1).fit(sales)
            print(sum(weights.numel() for weights in small.network("dlinear").parameters()))
        """
        from pipeline.predictors.network_views import module_of, trained_network

        return module_of(trained_network([*self._fitted().members, *self._scored], name))

    def views(
        self, name: str, series: Any = None, data: Frame | None = None, **options: Any
    ) -> dict[str, np.ndarray]:
        """What a network does with the latest window.

        Args:
            name: The model's name on the leaderboard.
            series: A `unique_id`. By default all series that stand side by side, or else the first.
            data: Newer rows, as in `predict`. A loaded model needs them.
            options: Read options for `data`.

        Returns:
            The arrays that docs/networks.md names: TimeMixer's `scales`, TimesMR's `groups`, MR-Transformer's
            `segments`, or whatever `explain` of your own network gives. Other networks have none.

        Example:
            mixer = Forecaster(14, "timemixer", targets="units", epochs=1).fit(sales)
            print(mixer.views("timemixer", "north")["scales"])
        """
        from pipeline.predictors.network_views import trained_network, views_of

        bundle = self._fitted()
        predictor = trained_network([*bundle.members, *self._scored], name)
        with in_callers_words():
            source = self._with_events(self._latest_rows(data, options))
            return views_of(predictor, bundle.data.panel(source, bundle.horizon), series)

    def _completed(self, source: Panel) -> Panel:
        """Rows as read, with the plan and the events, and without what lies outside the ranges."""
        problem = self._problem
        as_read = source.notices
        tell_caller(as_read)
        if self._future is not None:
            read = reader_of(self._future, {}, files=True)
            future = read_future(source, problem.known, read, problem.all_static)
            source = with_future(source, future, Roles.of(source, problem), like=problem.like)
        source = self._with_events(source)
        source = within_ranges(source, Roles.of(source, problem), problem.validation.ranges)
        tell_caller(source.notices[len(as_read) :])
        return source

    def _latest_rows(self, data: Frame | None, options: dict[str, Any]) -> Panel:
        """The caller's rows, or else those of the fit."""
        ReadOptions.parse(options, "")  # an unknown keyword is refused, with or without data
        if data is not None:
            source = read_for(self._fitted(), reader_of(data, options))
            tell_caller(source.notices)
            return source
        if self._source is None:
            raise UserError("a loaded model holds no data. Pass the latest rows: predict(frame).")
        return self._source

    def _with_events(self, source: Panel) -> Panel:
        """A file is read each time, so that it may gain dates after the fit. A loaded model has its own list."""
        if self.events is not None:
            events = read_events(list_source(self.events, "events"), source, self._problem.all_static)
            return replace(source, events=events)
        if self._bundle is not None:
            return replace(source, events=self._bundle.data.events)
        return source

    def _adjustments_for(self, source: Panel) -> list[Adjustment] | None:
        """The caller's own list, or else that of the project which the model came from."""
        if self.adjustments is None:
            return self._agreed
        return read_adjustments(
            list_source(self.adjustments, "adjustments"), source, self._problem.all_static
        )

    def __repr__(self) -> str:
        if self._bundle is None:
            return f"<Forecaster: {count(self._problem.horizons[0], 'steps')} ahead; not fitted yet>"
        version = "" if self.version is None else f"; version {self.version}"
        return f"<Forecaster: {self._bundle.describe()}{version}>"

    def _specs_for(self, task: Task) -> list[RunSpec]:
        device = self._problem.training.get("device", "auto")
        more = [
            name for name in default_models(task.shape, device) if self._follows_shape and name not in ALWAYS
        ]
        params = Params({}, {name: {} for name in more}, {})
        return [*self._specs, *(resolve(params, DATA, self._problem, name, "model")[0] for name in more)]

    def backtest(self, folds: int | None = None) -> pd.DataFrame:
        """Past forecasts of the model that is served, beside what happened.

        Args:
            folds: By default, the rows come from the rolling origins of `fit`, which costs nothing more. With a
                number, the whole choice is repeated before each of that many origins, a horizon apart. Each takes
                as long as a fit, and nothing that it scores has had a say in the choice.

        Returns:
            `unique_id`, `cutoff` (the last step that the forecast had seen), `ds`, `y`, `forecast`, the bands and
            any quantiles.

        Example:
            rows = forecaster.backtest()
            print((rows["forecast"] - rows["y"]).abs().mean())
        """
        return self._backtest_rows(folds).drop(columns=INTERNAL)

    def accuracy(self, by: str | Sequence[str] | None = None) -> pd.DataFrame:
        """How good the forecasts of `backtest()` were.

        Args:
            by: Gives a row for each `unique_id`, `step` ahead, `ds`, `week` or `month`, or for each value of id or
                static columns. By default there is one row.

        Returns:
            `wape` and `bias` as fractions of the actual values, with a positive bias for too high; `mase`; `skill`,
            the share of the seasonal naive's absolute error that is saved; `coverage_80`, `coverage_95` and `n`.

        Example:
            print(forecaster.accuracy(by=["store", "step"]))
        """
        rows = self._backtest_rows(None)
        groups = [by] if isinstance(by, str) else list(as_list(by) or ())
        assert self._recipe
        task = self._recipe.backtest.task
        require_groups(groups, task.panel, task.card.roles)
        return measures(error_sums(rows, groups, task.panel, task.card.roles))

    def anomalies(self) -> pd.DataFrame:
        """The real values that were far from what was expected, over the rows of the backtest.

        Returns:
            `unique_id`, `ds`, `y`, `expected`, `score` (in standard deviations, negative for too low), `set_aside`
            (whether the forecast leaves it out) and `reason`.

        Example:
            print(forecaster.anomalies().query("score < 0"))
        """
        self._fitted()
        if self._recipe is None:
            raise UserError("a loaded model holds no data to look for anomalies in. Call fit(frame) first.")
        backtest = self._recipe.backtest
        first_row = int(backtest.windows.origins.min()) if backtest.windows.size else 0
        return anomalies(backtest.panel, backtest.task.card.roles, first_row=first_row)

    def _backtest_rows(self, folds: int | None) -> pd.DataFrame:
        self._fitted()
        if self._recipe is None or self._source is None:
            raise UserError("a loaded model holds no data to backtest on. Call fit(frame) first.")
        if folds is None:
            return self._recipe.rows()
        specs = self._specs_for(self._recipe.backtest.task)
        with in_callers_words():
            repeats = repeat_choice(
                self._source,
                self._problem,
                specs,
                self._with_ensemble,
                folds,
                DATA,
                self._separate,
                one_origin=True,
            )
            rows = pd.concat([repeat.rows for repeat in repeats])
        return rows.sort_values(["unique_id", "cutoff", "ds"], ignore_index=True)

    def predict(
        self,
        data: Frame | None = None,
        future: Frame | None = None,
        *,
        by: str | Sequence[str] | None = None,
        every: Period | int | None = None,
        nowcast: bool = False,
        **options: Any,
    ) -> pd.DataFrame:
        """Forecast the steps after the last observed target of `data`, or of the data that was fitted.

        Args:
            data: Newer rows with the same columns. A loaded model needs them.
            future: The known columns over the horizon, as a frame or a file. Without it they come from the last
                rows of the data, whose targets are blank.
            by: Add up the series that share these id or static columns. `[]` gives the total.
            every: Add up each `week`, `month`, `quarter` or `year`, with the actuals of one that has begun; or each
                so many steps. A sum has bands and quantiles of its own.
            nowcast: Whether a series that reports late also gets rows for the steps that the others already have.
            options: Read options for `data`. By default it is read as the fitted data was.

        Returns:
            `unique_id`, `ds`, `forecast`, the 80% and 95% bands and any quantiles. A series that is left out is
            named in a warning and in `attrs["notes"]`.

        Example:
            cheaper = forecaster.predict(future=plan.assign(price=plan["price"] * 0.9))
            weekly_totals = forecaster.predict(future=plan, by=[], every="week")
        """
        sums = Sums.parse({"by": as_list(by), "every": every}, "")
        forecast, readers_notices = self._forecast(data, future, options)
        summed = forecast.summed(sums)
        tell_caller(notice for notice in summed.notices if notice not in forecast.notices)
        if self._outputs and future is not None and self._is_what_if(forecast, data, options):
            tell_caller(
                [Notice.note("These steps have another plan, so this what-if is not written to `outputs`.")]
            )
        elif self._outputs:
            tell_caller(notice for notice in self._publish(forecast) if notice not in summed.notices)
        rows = summed.with_late_steps() if nowcast else summed.rows
        return with_notes(rows, [*summed.notices, *map(with_argument_names, readers_notices)])

    def _publish(self, forecast: Forecast) -> list[Notice]:
        labelled = replace(forecast, version=self.version or 0)
        notices = []
        for output in self._outputs:
            notices += write_output([labelled], output, "data", Path.cwd())[1]
        self._published = Plan.of(forecast)
        return notices

    def _is_what_if(self, forecast: Forecast, data: Frame | None, options: dict[str, Any]) -> bool:
        """Whether the real plan is another: the forecaster's own if that is whole, or else the one published."""
        real = self._published
        with suppress(UserError), sent_to(lambda _: None):  # it may have no plan for these steps
            planned, _ = self._forecast(data, None, options)
            if not any(notice.kind == "plan" for notice in planned.notices):
                real = Plan.of(planned)
        return real is not None and Plan.of(forecast).contradicts(real)

    def sample(
        self, n: int, data: Frame | None = None, future: Frame | None = None, seed: int = 0, **options: Any
    ) -> pd.DataFrame:
        """Draw `n` possible futures, each of all series and steps together.

        Each value has the distribution that `predict` gives, and they go together as the backtest's errors did.

        Args:
            n: How many paths to draw.
            data: Newer rows, as in `predict`.
            future: The known columns over the horizon, as in `predict`.
            seed: Fixes the random numbers.
            options: Read options for `data`.

        Returns:
            `unique_id`, `ds`, `sample` (from 0) and `value`. The same seed gives the same paths.

        Example:
            demand = forecaster.sample(1000, future=plan).groupby(["unique_id", "sample"])["value"].sum()
        """
        forecast, _ = self._forecast(data, future, options)
        return forecast.sample(n, seed)

    def explain(self, data: Frame | None = None, future: Frame | None = None, **options: Any) -> pd.DataFrame:
        """Split each forecast into a baseline and the part of each input, in your units.

        The baseline is the forecast with every input at its usual value, which for a flag, a holiday or an event is
        none. It takes up to two more forecasts for each input.

        Args:
            data: Newer rows, as in `predict`.
            future: The known columns over the horizon, as in `predict`.
            options: Read options for `data`.

        Returns:
            The rows of `predict`, with `unique_id`, `ds`, `baseline`, a column for each known input, and where there
            are any `holidays`, `events` and `adjustment`. These add up to `forecast`.

        Example:
            print(forecaster.explain(future=plan).groupby("unique_id")[["baseline", "price"]].sum())
        """
        forecast, _ = self._forecast(data, future, options)
        with progress_bar("Explaining") as show:
            parts = forecast.explanation(show)
        return forecast.rows.loc[:, :"ds"].join(parts).join(forecast.rows.filter(["level"]))

    def plot(
        self, ids: Any = None, data: Frame | None = None, future: Frame | None = None, **options: Any
    ) -> "Figure":
        """Draw the history, past forecasts, and the forecast with its bands.

        Args:
            ids: A `unique_id`, or several. By default the six largest series.
            data: Newer rows, as in `predict`. A loaded model needs them, and has no past forecasts to draw.
            future: The known columns over the horizon, as in `predict`.
            options: Read options for `data`.

        Returns:
            A matplotlib figure, with a chart for each series.

        Example:
            forecaster.plot(["north", "south"], future=plan).savefig("forecast.png")
        """
        forecast, _ = self._forecast(data, future, options)
        return plot_forecast(forecast, self._recipe and self._recipe.rows(), ids)

    def _forecast(
        self, data: Frame | None, future: Frame | None, options: dict[str, Any]
    ) -> tuple[Forecast, Sequence[Notice]]:
        """The forecast, and what the reader said of its rows. The caller has been told of both."""
        bundle = self._fitted()
        with in_callers_words():
            source = self._latest_rows(data, options)
            if data is not None and future is None:
                future = self._future
            given = None if future is None else reader_of(future, {}, files=True)
            forecast = forecast_from(bundle, self._with_events(source), given)
            forecast = forecast.adjusted(self._adjustments_for(source), on_callers_rows=data is not None)
        tell_caller(forecast.notices)
        return replace(forecast, version=self.version), source.notices

    def save(self, folder: str | Path) -> None:
        """Write the model, without the data.

        Args:
            folder: Where to write it. Of folders that exist, only a model's or an empty one is replaced.

        Example:
            forecaster.save("sales_model")
        """
        folder = Path(folder).absolute()
        if folder.is_file() or (
            folder.exists() and {file.name for file in folder.iterdir()} - {MANIFEST, WEIGHTS}
        ):
            raise UserError(f"{folder} holds something other than a model. Choose a new folder.")
        self._fitted().save(folder)

    @classmethod
    def load(cls, folder: str | Path, models: Sequence[type] = ()) -> Self:
        """Read a model that `save` wrote, or a version in a registry.

        Args:
            folder: The model's folder.
            models: The classes of your own that it holds. Loading imports no class that only the folder names.

        Returns:
            A forecaster that holds no data, so `predict` needs the latest rows.

        Example:
            forecaster.save("sales_model")
            forecast = Forecaster.load("sales_model").predict(sales, future=plan)
        """
        for model_class in models:
            name_class(model_class)
        if not Path(folder).is_dir():
            raise UserError(f"there is no model folder at {folder}.")
        return cls._serving(load_bundle(Path(folder)))

    @classmethod
    def _serving(cls, bundle: Bundle) -> Self:
        """A later `fit` lets the bundle's models compete again, with its columns' roles."""
        card = bundle.data
        roles = card.roles
        forecaster = cls(
            bundle.horizon,
            "naive",
            targets=roles.targets,
            known=roles.known,
            static=roles.static,
            season=roles.season,
            holidays={"column": roles.holiday_column} if roles.holiday_column else roles.holidays,
            exclude=card.exclude,
            id_columns=card.id_columns,
            quantiles=card.quantiles,
            hierarchy=card.hierarchy,
            like=card.like,
            ranges=card.ranges,
        )
        specs = bundle.competitors or [member.spec for member in bundle.members]
        forecaster._specs = list({spec.model: spec for spec in specs}.values())
        forecaster._with_ensemble = bundle.model == ENSEMBLE
        forecaster._bundle = bundle
        if bundle.leaderboard:
            forecaster.leaderboard = pd.DataFrame(bundle.leaderboard)
        return forecaster

    def _fitted(self) -> Bundle:
        if self._bundle is None:
            raise UserError("the forecaster is not trained yet. Call fit(frame) first.")
        return self._bundle


def load_production(dataset: str, horizon: int | None = None, project: str | Path = ".") -> Forecaster:
    """Load the model that a project has in production.

    Args:
        dataset: The dataset's name in params.yaml.
        horizon: One of its horizons; by default the shortest.
        project: The project's folder, of which only `registry` and the adjustments of its latest run are read.

    Returns:
        A forecaster that holds no data. Its `version` is the registry's, and its forecasts have that column too.

    Example:
        forecast = load_production("sample").predict(read_table("data/raw/nyc_weather.csv"))
    """
    bundle, version = production_bundle(find_versions(Project(Path(project)).registry, dataset, horizon))
    forecaster = Forecaster._serving(bundle)
    forecaster.version = version
    forecaster._agreed = stored_adjustments(Project(Path(project)), dataset)
    return forecaster
