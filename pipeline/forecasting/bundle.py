"""A trained model as it is stored and served: bundle.json and weights.safetensors."""

import hashlib
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from safetensors.numpy import load_file

from pipeline.config.training import RunSpec
from pipeline.data.card import DataCard
from pipeline.data.cleaning import Marks, find_marks
from pipeline.data.panel import Panel, WindowSet
from pipeline.data.sizes import error_scale, recent
from pipeline.files import replacing, write_json
from pipeline.forecasting.bands import Calibration, allowing_for_newest
from pipeline.forecasting.blend import ByVariable, blend
from pipeline.forecasting.cleaned import forecast_cleaned
from pipeline.forecasting.copula import Dependence
from pipeline.forecasting.input_doubts import input_doubt
from pipeline.forecasting.limits import within_history
from pipeline.forecasting.manifest import FORMAT, MANIFEST, WEIGHTS, read_manifest, sealed
from pipeline.forecasting.reconciliation import Reconciliation
from pipeline.predictors.base import Prediction, Predictor, Unavailable
from pipeline.predictors.quantiles import within
from pipeline.predictors.statistical.smoothing import ETS
from pipeline.predictors.storing import as_bytes, packed, unpacked
from pipeline.predictors.table import BASELINES

_CELLS_PER_PASS = 200_000


class Served(NamedTuple):
    prediction: Prediction
    marks: Marks
    """What the cleaning step found."""
    faults: list[str]
    """A sentence on each member that could not run."""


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

    def predict(self, panel: Panel, windows: WindowSet) -> Prediction:
        """The served forecast: from cleaned rows, calibrated, and within the limits."""
        return self.forecast(panel, windows).prediction

    def forecast(self, panel: Panel, windows: WindowSet) -> Served:
        """Likewise, with what the user should be told of it."""
        # The last value and the last season mean just that, so a model that is nothing else repeats even a spike.
        is_literal = all(member.spec.architecture in BASELINES for member in self.members)
        marks = self.find_marks(panel, windows.take(slice(0)) if is_literal else windows)
        absent: dict[int, str] = {}
        raw = forecast_cleaned(partial(self._blended, absent), panel, windows, marks)
        faults = [
            f"{self.members[i].spec.model} is left out of this forecast, since {reason}"
            for i, reason in absent.items()
        ]
        return Served(self.finish(raw, panel, windows, marks), marks, faults)

    def reconcile(
        self, base: Prediction, panel: Panel, windows: WindowSet, marks: Marks | None = None
    ) -> Prediction:
        """The forecast of all series at one origin, moved towards those of a hierarchy's upper levels."""
        if self.reconciliation is None:
            return base
        return self.reconciliation.apply(self.members, self.data, panel, windows, base, marks)

    def _blended(self, absent: dict[int, str], panel: Panel, windows: WindowSet) -> Prediction:
        """A member that cannot run is noted in `absent`, and the others share its weight."""
        parts, weights = [], self.weights.of(panel)
        for part in windows.parts(max(_CELLS_PER_PASS // panel.horizon, 2048)):
            forecasts: dict[int, Prediction] = {}
            for i, member in enumerate(self.members):
                try:
                    forecasts |= {} if i in absent else {i: member.predict(panel, part)}
                except Unavailable as error:
                    absent[i] = str(error)
            shares = weights[part.variables][:, list(forecasts)]
            if not forecasts:
                forecasts[0] = ETS(RunSpec.plain("ets", panel.horizon)).predict(panel, part)
                shares = np.ones((part.size, 1))
            shares = shares / shares.sum(1, keepdims=True) if absent else shares
            parts.append(blend(list(forecasts.values()), shares, recent(panel, part), panel.season))
        return Prediction.joined(parts)

    def find_marks(self, panel: Panel, windows: WindowSet) -> Marks:
        return find_marks(panel, windows)

    def finish(self, raw: Prediction, panel: Panel, windows: WindowSet, marks: Marks) -> Prediction:
        """From the members' average to the quantiles that are served."""
        doubt = np.zeros((windows.size, 1))
        for column in panel.known if windows.size else ():
            found = input_doubt(panel, windows, column)
            doubt = np.hypot(doubt, np.hypot(found.for_holes, found.for_novelty))
        calibrated = self.calibration.apply(raw, panel, windows, doubt)
        limited = within_history(allowing_for_newest(calibrated, panel, marks), panel, windows)
        return within(limited, *self.data.bounds(panel)[:, windows.variables, None])

    def error_scale(self, panel: Panel, windows: WindowSet) -> np.ndarray:
        """(B,): the unit of the errors in `backtest`."""
        return error_scale(panel, windows)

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
                {"weight": w, **one} for w, one in zip(self.weights.common.tolist(), members, strict=True)
            ],
            "competitors": [spec.model_dump(mode="json") for spec in self.competitors],
            "weighted": self.weights.names,
            "calibrated": calibration.by_variable.names,
            "with_deviations": list(calibration.deviations),
            "dependence": dependence,
            "reconciliation": self.reconciliation and self.reconciliation.to_json(),
            "data": self.data.to_json(),
            "weights_sha256": hashlib.sha256(content).hexdigest(),
            "leaderboard": self.leaderboard,
        }
        with replacing(folder) as draft:
            write_json(draft / MANIFEST, sealed(manifest))
            (draft / WEIGHTS).write_bytes(content)

    @classmethod
    def load(cls, folder: Path) -> Self:
        """One that this release wrote. `migrations.bundles.load_bundle` opens any."""
        return cls.restore(read_manifest(folder), load_file(folder / WEIGHTS))

    @classmethod
    def restore(cls, manifest: dict[str, Any], arrays: dict[str, np.ndarray]) -> Self:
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


def shares_by_model(specs: list[RunSpec], weights: ByVariable) -> dict[str, float]:
    """The largest first."""
    shares: dict[str, float] = {}
    for spec, weight in zip(specs, weights.common.tolist(), strict=True):
        shares[spec.model] = shares.get(spec.model, 0) + weight
    return {model: round(shares[model], 4) for model in sorted(shares, key=lambda model: -shares[model])}
