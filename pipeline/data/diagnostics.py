"""What a panel holds as it was read, and how related and how predictable its variables are.

MCC, partial correlation and coherence follow TimesMR's appendix A. Forecastability is from Goerg,
"Forecastable component analysis", ICML 2013. Arrays here are (C variables, T steps).
"""

from collections import Counter
from typing import Any

import numpy as np

from pipeline.data.panel import Panel
from pipeline.notices import Severity

MAX_SERIES = 1000
MAX_CELLS = 8_000_000
MIN_STEPS = 16
COHERENCE_VARIABLES = 64
CONTROLS = 10
PERIODS = 3


def describe(source: Panel) -> dict[str, Any]:
    """The shape, the span, each variable's gaps and mean, and the diagnostics, as strict JSON."""
    variables = [
        values[start:stop] for values, (start, stop) in zip(source.values, source.spans, strict=True)
    ]
    by_name = dict(zip(source.names, variables, strict=True))
    is_dated = source.clock.is_dated
    return {
        "kind": "aligned" if source.shared_clock else "independent",
        "rows": source.rows if source.shared_clock else sum(map(len, variables)),
        "variables": source.names,
        "series": len(source.ids if source.id_columns else source.names),
        "frequency": source.clock.frequency,
        "start": min(times[0] for times in source.timelines).isoformat() if is_dated else None,
        "end": source.label(-1) if is_dated else None,
        "missing": {name: int(np.isnan(values).sum()) for name, values in by_name.items()},
        "mean": {name: _mean(values) for name, values in by_name.items()},
        "notes": notes_of(source),
        "diagnostics": _diagnose(variables, source.shared_clock),
    }


def notes_of(source: Panel) -> list[str]:
    """What the reader assumed, and then what it warns of."""
    notes = [notice.text for notice in source.notices if notice.severity == Severity.NOTE]
    warnings = [f"Warning: {notice.text}" for notice in source.notices if notice.severity > Severity.NOTE]
    return [*notes, *warnings]


def _mean(values: np.ndarray) -> float | None:
    finite = values[np.isfinite(values)]
    return float((finite / len(finite)).sum()) if len(finite) else None


def _spread(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).astype(int)


def _diagnose(variables: list[np.ndarray], share_rows: bool) -> dict[str, Any]:
    """Large tables are judged on evenly spaced variables and their latest rows."""
    chosen = _spread(len(variables), MAX_SERIES)
    steps = MAX_CELLS // len(chosen)
    scaled = (_standardised(variables[position][-steps:]) for position in chosen)
    series = [values for values in scaled if values is not None]
    result: dict[str, Any] = dict.fromkeys(
        ["mean_correlation", "mcc", "partial_correlation", "spectral_coherence"]
    )
    if share_rows and len(series) > 1:
        block = np.stack(series)
        correlation = (block @ block.T).astype(float) / block.shape[1]
        pairs = np.abs(correlation[np.triu_indices(len(block), 1)]).clip(max=1)
        result = {
            "mean_correlation": float(pairs.mean()),
            "mcc": float(pairs.sum() / len(block) ** 2),
            "partial_correlation": _partial_correlation(correlation),
            "spectral_coherence": _coherence(block[_spread(len(block), COHERENCE_VARIABLES)]),
        }
    spectra = [np.abs(np.fft.rfft(values.astype(float)))[1:] ** 2 for values in series]
    return result | {
        "forecastability": _mean(np.array([_forecastability(power) for power in spectra])),
        "dominant_periods": _dominant_periods(series),
    }


def _standardised(values: np.ndarray) -> np.ndarray | None:
    """Zero mean and unit variance with the gaps at zero, or None for a constant or very short series."""
    seen = np.isfinite(values)
    observed = values[seen]
    if len(observed) < MIN_STEPS or observed.min() == observed.max():
        return None
    observed = observed / np.abs(observed).max()
    centred = np.zeros(len(values))
    centred[seen] = observed - observed.mean()
    return (centred / centred.std()).astype("float32")


def _partial_correlation(correlation: np.ndarray) -> float:
    """Mean |r| of each variable with each of its closest neighbours, given the other neighbours."""
    closeness = np.abs(correlation)
    np.fill_diagonal(closeness, np.inf)
    groups = np.argsort(-closeness, axis=1, kind="stable")[:, : CONTROLS + 2]
    blocks = correlation[groups[:, :, None], groups[:, None, :]]
    precision = np.linalg.inv(blocks + 1e-5 * np.eye(groups.shape[1]))  # copies of a column are singular
    scale = np.sqrt(np.abs(np.diagonal(precision, axis1=1, axis2=2)))
    return float(np.abs(precision[:, 0, 1:] / (scale[:, :1] * scale[:, 1:])).clip(max=1).mean())


def _coherence(block: np.ndarray) -> float | None:
    """Welch's magnitude-squared coherence, averaged over frequencies and pairs."""
    width = min(256, block.shape[1] // 8)
    if width < 8:
        return None
    segments = np.lib.stride_tricks.sliding_window_view(block, width, axis=1)[:, :: width // 2]
    tapered = (segments - segments.mean(axis=2, keepdims=True)) * np.hanning(width + 1)[:-1]
    spectra = np.ascontiguousarray(np.fft.rfft(tapered).transpose(2, 0, 1))  # (frequency, C, segment)
    cross = np.abs(spectra @ spectra.conj().transpose(0, 2, 1))
    power = np.diagonal(cross, axis1=1, axis2=2)
    left, right = np.triu_indices(len(block), 1)
    return float((cross[:, left, right] ** 2 / (power[:, left] * power[:, right] + 1e-30)).mean())


def _forecastability(power: np.ndarray) -> float:
    """One minus the normalised entropy of the spectrum: 1 for a sine wave, near 0 for noise."""
    shares = power[power > 0] / power.sum()
    return float(1 + (shares * np.log(shares)).sum() / np.log(len(power)))


def _dominant_periods(series: list[np.ndarray]) -> list[int]:
    """The periods, in steps, whose spectral peaks hold the most variance over all the series."""
    strength: Counter[int] = Counter()
    for values in series:
        for period, share in _peaks(values):
            strength[period] += share  # type: ignore[assignment]
    return [period for period, total in strength.most_common(PERIODS) if total > 0.005 * len(series)]


def _peaks(values: np.ndarray) -> list[tuple[int, float]]:
    """Cycles that repeat at least four times and stand well above the frequencies around them."""
    steps = len(values)
    power = np.abs(np.fft.rfft(values * np.hanning(steps))) ** 2
    inner = np.arange(4, len(power) - 1)
    tops = inner[(power[inner] > power[inner - 1]) & (power[inner] >= power[inner + 1])]
    peaks = []
    for top in tops[np.argsort(-power[tops])[:12]]:
        reach = min(top - 1, 24)
        if power[top] > 20 * np.median(power[top - reach : top + reach + 1]):
            lobe = np.arange(top - 1, top + 2)
            cycles = np.average(lobe, weights=power[lobe])
            peaks.append((round(steps / cycles), float(power[lobe].sum() / power.sum())))
    return peaks
