"""A trained model as it is stored and served: bundle.json and weights.safetensors."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from safetensors.numpy import load_file

from pipeline.config.models import BASELINES
from pipeline.config.sums import Sums
from pipeline.config.training import RunSpec
from pipeline.data.card import DataCard
from pipeline.data.future import holes_in_plan, ids_with_holes, newcomers_of, with_future
from pipeline.data.judge import NOT_REAL, PLANNED, Marks, find_marks
from pipeline.data.keys import names_of
from pipeline.data.panel import Panel, WindowSet
from pipeline.data.sizes import recent
from pipeline.data.timelines import on_model_clock
from pipeline.errors import NightcastError, UserError, count, listing
from pipeline.files import replacing, write_json
from pipeline.forecasting import caveats
from pipeline.forecasting.bands import Calibration, allowing_for_newest
from pipeline.forecasting.blend import ByVariable, blend, forecast_cleaned
from pipeline.forecasting.copula import Dependence
from pipeline.forecasting.forecast import Forecast
from pipeline.forecasting.launches import with_launches
from pipeline.forecasting.limits import within_history
from pipeline.forecasting.manifest import FORMAT, MANIFEST, WEIGHTS, read_manifest, sealed
from pipeline.forecasting.reconciliation import Reconciliation
from pipeline.notices import Notice
from pipeline.predictors.base import Prediction, Predictor, Unavailable, within
from pipeline.predictors.statistical.smoothing import ETS
from pipeline.predictors.table import as_bytes, packed, unpacked

_CELLS_PER_PASS = 200_000


@dataclass(frozen=True)
class Bundle:
    """A weighted average of predictors, with its calibration and a description of its data."""

    model: str
    members: list[Predictor]
    weights: ByVariable
    calibration: Calibration
    data: DataCard
    val_mse: float
    backtest: dict[str, Any]
    """The recent windows' scaled `mse`, beside the `baselines`' and the number of `windows`."""
    competitors: list[RunSpec] = field(default_factory=list)
    """The models that the weights were chosen among, those that got none included."""
    dependence: Dependence | None = None
    """How the errors of its series and steps go together."""
    reconciliation: Reconciliation | None = None
    """Of a hierarchy whose upper levels are forecast too."""
    leaderboard: list[dict[str, Any]] = field(default_factory=list)
    """The contest that it came from, without the times and devices, which differ from one run to the next."""

    @property
    def horizon(self) -> int:
        return self.members[0].spec.horizon

    def forecast(
        self, source: Panel, future: Panel | None = None, plan: Callable[[], Panel] | None = None
    ) -> Forecast:
        """Forecast the steps after the last observed target of a panel as read.

        Known inputs come from `future`, else from the panel, and only then from `plan`, which is read if they still
        have a hole. The forecast's notices leave out those that the panel came with.
        """
        card = replace(self.data, roles=self.data.roles.for_several(source))
        source, panel = _arranged(card, self.horizon, replace(source, notices=()), future, plan)
        names = names_of(panel, card.roles)
        newcomers = newcomers_of(source, card.roles)
        new_ids = {*card.like, *(newcomer["id"] for newcomer in newcomers)}
        variables, left_out = caveats.what_to_forecast(panel, names, new_ids)
        if card.roles.bare_ids and source.integer_ids:
            variables = variables[np.argsort(names[variables].astype(float), kind="stable")]
        holes = holes_in_plan(panel, np.unique(panel.series[variables]))

        bundle = replace(self, data=card)
        windows = panel.latest(variables)
        marks = bundle.find_marks(panel, windows)
        absent: dict[int, Notice] = {}
        prediction = bundle._predict(panel, windows, marks, absent)
        if not all(np.isfinite(cells).all() for cells in prediction if cells is not None):
            raise NightcastError(f"{self.model} gave a forecast that is not finite. Check the latest rows.")
        prediction = bundle.reconcile(prediction, panel, windows, marks)
        real = marks.having(*NOT_REAL).hidden_in(panel)
        notices = [
            *source.notices,
            *left_out,
            *caveats.on_marks(panel, marks, names),
            *holes,
            *caveats.on_unseen_inputs(panel, windows, names),
            *absent.values(),
            *caveats.on_members(self.members, self.weights.common, panel, windows, names),
        ]
        forecast = Forecast(
            bundle, panel, variables, prediction, np.zeros(len(variables)), real.values, notices
        )
        return _in_users_units(with_launches(forecast, newcomers), source).summed(Sums())

    def predict(self, panel: Panel, windows: WindowSet) -> Prediction:
        """What is served for any windows of a panel with roles: from cleaned rows, calibrated, and within limits."""
        return self._predict(panel, windows, self.find_marks(panel, windows), {})

    def _predict(
        self, panel: Panel, windows: WindowSet, marks: Marks, absent: dict[int, Notice]
    ) -> Prediction:
        raw = forecast_cleaned(partial(self._blended, absent), panel, windows, marks)
        return self.finish(raw, panel, windows, marks)

    def reconcile(
        self, base: Prediction, panel: Panel, windows: WindowSet, marks: Marks | None = None
    ) -> Prediction:
        """The forecast of all series at one origin, moved towards those of a hierarchy's upper levels."""
        if self.reconciliation is None:
            return base
        return self.reconciliation.apply(self.members, self.data, panel, windows, base, marks)

    def _blended(self, absent: dict[int, Notice], panel: Panel, windows: WindowSet) -> Prediction:
        """A member that cannot run is noted in `absent`, and the others share its weight."""
        weights = self.weights.of(panel)
        parts = []
        for part in windows.parts(max(_CELLS_PER_PASS // panel.horizon, 2048)):
            predictions: dict[int, Prediction] = {}
            for i, member in enumerate(self.members):
                if i in absent:
                    continue
                try:
                    predictions[i] = member.predict(panel, part)
                except Unavailable as error:
                    text = f"{member.spec.model} is left out of this forecast, since {error}"
                    absent[i] = Notice.alert("member", text)
            shares = weights[part.variables][:, list(predictions)]
            if not predictions:
                predictions[0] = ETS(RunSpec.plain("ets", panel.horizon)).predict(panel, part)
                shares = np.ones((part.size, 1))
            if absent:
                shares = shares / shares.sum(1, keepdims=True)
            parts.append(blend(list(predictions.values()), shares, recent(panel, part), panel.season))
        return Prediction.joined(parts)

    def find_marks(self, panel: Panel, windows: WindowSet) -> Marks:
        """The last value and the last season mean just that, so a model that is nothing else repeats even a spike.

        It leaves out only what is not real or was planned, and what the nightly check has said that it set aside.
        """
        marks = find_marks(panel, windows)
        if not all(member.spec.architecture in BASELINES for member in self.members):
            return marks
        is_left_out = np.isin(marks.reasons, (*NOT_REAL, *PLANNED))
        if panel.hidden is not None:
            is_left_out |= panel.hidden[marks.variables, marks.rows] > 0
        return marks.take(is_left_out)

    def finish(self, raw: Prediction, panel: Panel, windows: WindowSet, marks: Marks) -> Prediction:
        """From the members' average to the quantiles that are served."""
        calibrated = allowing_for_newest(self.calibration.apply(raw, panel, windows), panel, marks)
        limited = within_history(calibrated, panel, windows)
        return within(limited, *self.data.bounds(panel)[:, windows.variables, None])

    def describe(self) -> str:
        """Such as "14 days ahead for 4 series; inputs price; lightgbm 70%, ets 30%; fitted up to 2024-08-23"."""
        card = self.data
        steps = count(self.horizon, card.clock.unit)
        parts = [f"{steps} ahead for {count(len(card.targets), 'series')}"]
        inputs = [*card.roles.known, *card.roles.static]
        if card.roles.holidays or card.roles.holiday_column:
            inputs.append("holidays")
        if card.events:
            inputs.append("events")
        if inputs:
            parts.append(f"inputs {listing(inputs)}")
        shares = shares_by_model([member.spec for member in self.members], self.weights)
        parts.append(
            listing(name if len(shares) == 1 else f"{name} {share:.0%}" for name, share in shares.items())
        )
        end = card.trained_until[0]
        parts.append(
            f"fitted up to {f'step {end}' if isinstance(end, int) else end.removesuffix('T00:00:00')}"
        )
        return "; ".join(parts)

    def save(self, folder: Path) -> None:
        members, arrays = packed(self.members)
        calibration = self.calibration
        arrays |= {"weights": self.weights.own, "by_variable": calibration.by_variable.own}
        dependence, loadings = self.dependence.state() if self.dependence else (None, {})
        arrays |= loadings
        arrays["deviations"] = np.reshape([*calibration.deviations.values()], (-1, self.horizon))
        content = as_bytes(arrays | {"by_level": calibration.by_level, "by_step": calibration.by_step})
        manifest = {
            "format": FORMAT,
            "model": self.model,
            "horizon": self.horizon,
            "val_mse": self.val_mse,
            "backtest": self.backtest,
            "recipe": shares_by_model([member.spec for member in self.members], self.weights),
            "members": [
                {"weight": weight, **member}
                for weight, member in zip(self.weights.common.tolist(), members, strict=True)
            ],
            "competitors": [spec.model_dump(mode="json") for spec in self.competitors],
            "weighted": self.weights.names,
            "calibrated": calibration.by_variable.names,
            "with_deviations": list(calibration.deviations),
            "dependence": dependence,
            "reconciliation": self.reconciliation and asdict(self.reconciliation),
            "data": self.data.to_json(),
            "weights_sha256": hashlib.sha256(content).hexdigest(),
            "leaderboard": self.leaderboard,
        }
        with replacing(folder) as draft:
            write_json(draft / MANIFEST, sealed(_for_any_device(manifest)))
            (draft / WEIGHTS).write_bytes(content)

    @classmethod
    def load(cls, folder: Path) -> Self:
        """One that this release wrote. `migrations.bundles.load_bundle` opens any."""
        return cls.restore(read_manifest(folder), load_file(folder / WEIGHTS))

    @classmethod
    def restore(cls, manifest: dict[str, Any], arrays: dict[str, np.ndarray]) -> Self:
        manifest = _for_any_device(manifest)  # Earlier releases stored the device.
        deviations = dict(zip(manifest["with_deviations"], arrays["deviations"], strict=True))
        common = np.array([member["weight"] for member in manifest["members"]])
        by_variable = ByVariable(np.ones(1), manifest["calibrated"], arrays["by_variable"])
        return cls(
            model=manifest["model"],
            members=unpacked(manifest["members"], arrays),
            weights=ByVariable(common, manifest["weighted"], arrays["weights"]),
            calibration=Calibration(arrays["by_level"], arrays["by_step"], by_variable, deviations),
            data=DataCard.from_json(manifest["data"]),
            val_mse=manifest["val_mse"],
            backtest=manifest["backtest"],
            leaderboard=manifest["leaderboard"],
            competitors=[RunSpec.model_validate(spec) for spec in manifest["competitors"]],
            dependence=manifest["dependence"] and Dependence.restore(manifest["dependence"], arrays),
            reconciliation=manifest["reconciliation"] and Reconciliation(**manifest["reconciliation"]),
        )


def _for_any_device(manifest: dict[str, Any]) -> dict[str, Any]:
    """With `device: auto` in place of any GPU's name, since a bundle may be served or trained further elsewhere."""

    def portable(spec: dict[str, Any]) -> dict[str, Any]:
        if spec["training"].get("device") == "cpu":
            return spec
        return spec | {"training": spec["training"] | {"device": "auto"}}

    members = [member | {"spec": portable(member["spec"])} for member in manifest["members"]]
    return manifest | {"members": members, "competitors": list(map(portable, manifest["competitors"]))}


def _arranged(
    card: DataCard, horizon: int, source: Panel, future: Panel | None, plan: Callable[[], Panel] | None
) -> tuple[Panel, Panel]:
    """The panel as read with its known inputs over the horizon, and the same with the model's roles."""
    source = on_model_clock(source, card.clock)
    if future is not None:
        source = with_future(source, future, card.roles, like=card.like)
    panel = card.panel(source, horizon)
    if plan and ids_with_holes(panel):
        planned = plan()
        with suppress(UserError):  # the plan is for other series
            source = replace(
                with_future(source, planned, card.roles, blanks_only=True), notices=source.notices
            )
            panel = card.panel(source, horizon)
    # A wide frame has its series' ids as headings, which are always text.
    integer_ids = source.integer_ids or (card.roles.integer_ids and not source.id_columns)
    return source, replace(panel, integer_ids=integer_ids)


def _in_users_units(forecast: Forecast, source: Panel) -> Forecast:
    """Without what undid a counter's restarts, and with the actual values that `exclude` hid from the models."""
    panel = forecast.panel
    actuals = panel.values
    if panel.excluded is not None and panel.excluded.any():
        whole = forecast.bundle.data.panel(replace(source, exclude=[]), panel.horizon)
        read = slice(len(whole.names))  # new series come after these
        restored = whole.values - whole.offsets[:, None] + panel.offsets[read, None]
        actuals = actuals.copy()
        np.copyto(actuals[read], restored, where=panel.excluded[read])
    mean, quantiles = forecast.prediction
    assert quantiles is not None
    offsets = panel.offsets[forecast.variables, None]
    prediction = Prediction(mean - offsets, quantiles - offsets[..., None])
    return replace(forecast, prediction=within(prediction, *forecast.bounds[..., None]), actuals=actuals)


def shares_by_model(specs: list[RunSpec], weights: ByVariable) -> dict[str, float]:
    """The largest first."""
    shares: dict[str, float] = {}
    for spec, weight in zip(specs, weights.common.tolist(), strict=True):
        shares[spec.model] = shares.get(spec.model, 0) + weight
    return {model: round(shares[model], 4) for model in sorted(shares, key=lambda model: -shares[model])}
