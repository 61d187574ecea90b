"""The data sets of the papers: where each lives, how it is laid out, and its published protocol."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

PUBLISHED = Path(__file__).with_name("published.yaml")
_GITHUB = "https://raw.githubusercontent.com"
_ETT = f"{_GITHUB}/zhouhaoyi/ETDataset/main/ETT-small"
_THUML = "https://huggingface.co/datasets/thuml/Time-Series-Library/resolve/main"
_LSTNET = f"{_GITHUB}/laiguokun/multivariate-time-series-data/master"
_ASTGNN = f"{_GITHUB}/guoshnBJTU/ASTGNN/main/data"
_STGCN = f"{_GITHUB}/VeritasYin/STGCN_IJCAI-18/master/dataset"
_ZENODO = "https://zenodo.org/records/5146275/files"
_M4 = f"{_GITHUB}/Mcompetitions/M4-methods/master/Dataset"


@dataclass(frozen=True)
class Download:
    """A file to fetch. A checksum is `second_hand` if it was quoted by others and not computed by us."""

    url: str
    sha256: str | None = None
    second_hand: bool = False


@dataclass(frozen=True)
class Entry:
    """A named data set.

    `dataset` holds its defaults for `params.yaml`, and `options` its read options. With a `step`, the rows
    are that far apart whatever their stamps say, as in published results; `start` dates a file that has none.
    """

    name: str
    files: tuple[Download, ...]
    dataset: dict[str, Any]
    options: dict[str, Any] = field(default_factory=dict)
    step: str | None = None
    start: str | None = None


def _protocol(horizons: list[int], **changes: Any) -> dict[str, Any]:
    split = {"train": 0.7, "validation": 0.1, "test": 0.2}
    return {"horizons": horizons, "lookback": 96, "groups": "sqrt", "split": split} | changes


def _long_term(**changes: Any) -> dict[str, Any]:
    return _protocol([96, 192, 336, 720], **changes)


def _sensors(**changes: Any) -> dict[str, Any]:
    return _protocol([12, 24, 48, 96], **changes)


def _ett(name: str, rows_per_hour: int, sha256: str) -> Entry:
    month = 30 * 24 * rows_per_hour
    split = {"train": 12 * month, "validation": 4 * month, "test": 4 * month}
    return Entry(name, (Download(f"{_ETT}/{name}.csv", sha256),), _long_term(split=split))


def _pems(name: str, start: str, groups: int | str, sha256: str | None = None) -> Entry:
    return Entry(
        name,
        (Download(f"{_ASTGNN}/{name}/{name}.npz", sha256, second_hand=True),),
        _sensors(groups=groups, split={"train": 0.6, "validation": 0.2, "test": 0.2}, mape=True),
        {"member": "data"},
        "5min",
        start,
    )


def _m4(period: str, horizon: int, season: int, train: str | None = None, test: str | None = None) -> Entry:
    files = (
        Download(f"{_M4}/Train/{period}-train.csv", train),
        Download(f"{_M4}/Test/{period}-test.csv", test),
    )
    split = {"validation": horizon, "test": horizon}
    dataset = {"horizons": [horizon], "lookback": 2 * horizon, "season": season, "split": split}
    return Entry(f"M4-{period}", files, dataset, {"kind": "independent"})


ENTRIES = (
    _ett("ETTh1", 1, "f18de3ad269cef59bb07b5438d79bb3042d3be49bdeecf01c1cd6d29695ee066"),
    _ett("ETTh2", 1, "a3dc2c597b9218c7ce1cd55eb77b283fd459a1d09d753063f944967dd6b9218b"),
    _ett("ETTm1", 4, "6ce1759b1a18e3328421d5d75fadcb316c449fcd7cec32820c8dafda71986c9e"),
    _ett("ETTm2", 4, "db973ca252c6410a30d0469b13d696cf919648d0f3fd588c60f03fdbdbadd1fd"),
    Entry(
        "Weather",
        (
            Download(
                f"{_THUML}/weather/weather.csv",
                "34ee981d07313e51da2a50bb600072c8ae4a69cb4b0651f4cb93a069d7a2ba63",
            ),
        ),
        _long_term(),
        step="10min",
    ),
    Entry(
        "Exchange",
        (
            Download(
                f"{_LSTNET}/exchange_rate/exchange_rate.txt.gz",
                "6a4fbb561dcdee43f071a83badbeec9223a335552278348656738b556f1c2e9d",
            ),
        ),
        _long_term(season=1),
        {"header": 0, "time": "none"},
    ),
    Entry(
        "ECL",
        (
            Download(
                f"{_THUML}/electricity/electricity.csv",
                "7e45845d54c5219bad0ae6bc1b5316cf8ff9cead5d33fa998a5a51c2e4a497ad",
                second_hand=True,
            ),
        ),
        _long_term(groups=5),
    ),
    Entry(
        "Traffic",
        (
            Download(
                f"{_THUML}/traffic/traffic.csv",
                "cb06463d56fa17d87f47027cd9389ceae82a69eddee51cdb61480e120dab0b16",
                second_hand=True,
            ),
        ),
        _long_term(groups=5),
    ),
    Entry(
        "Solar",
        (
            Download(
                f"{_LSTNET}/solar-energy/solar_AL.txt.gz",
                "1ae9329c3e1032acbb8dd080bfc397c44507006812a715d2788f172820489a1c",
                second_hand=True,
            ),
        ),
        _long_term(groups=20),
        {"header": 0},
        "10min",
        "2006-01-01",
    ),
    _pems("PEMS03", "2018-09-01", "sqrt"),
    _pems("PEMS04", "2018-01-01", "sqrt", "95a3c9b720fffdb85f0330d09bfab41b0b3cad0ca86c0d7d5f3accacb4ac999a"),
    _pems("PEMS07", "2017-05-01", 5),
    _pems("PEMS08", "2016-07-01", 5),
    Entry(
        "PEMSD7",
        (Download(f"{_STGCN}/PeMSD7_Full.zip"),),
        _sensors(season=288, mape=True),
        {"member": "PeMSD7_V_228.csv", "header": 0, "time": "none"},
    ),
    Entry("METR-LA", (Download(f"{_ZENODO}/METR-LA.csv?download=1"),), _sensors(), {"missing_value": 0}),
    Entry(
        "PEMS-BAY",
        (Download(f"{_ZENODO}/PEMS-BAY.csv?download=1"),),
        _sensors(mape=True),
        {"timezone": "America/Los_Angeles"},
    ),
    _m4(
        "Hourly",
        48,
        24,
        "ea59b7783573c49077a835ab6465c7d66f1474783360f310988a9a737fbca62f",
        "71a57fccb15e534d973626ada4fb87febf789e9317715b7cc6dd3b5f90db6f42",
    ),
    _m4("Daily", 14, 1),
    _m4(
        "Weekly",
        13,
        1,
        "d478d3f6ed673e6ed3c2cb0fbed5425f72eedd51318ebebeb0b5ecfcefc37714",
        "3b2bc4be8e636e802260dcd843ca3c5da40536a1fbe1ecb3229a97dae4f44688",
    ),
    _m4("Monthly", 18, 12),
    _m4("Quarterly", 8, 4),
    _m4("Yearly", 6, 1),
)


def lookup(path: str) -> Entry | None:
    """The entry of this name, in any letter case."""
    return next((entry for entry in ENTRIES if entry.name.lower() == path.lower()), None)


def published_errors(settings: dict[str, Any]) -> dict[str, Any]:
    """The papers' test MSE by model and horizon, for a dataset that is scored as they scored it."""
    from ruamel.yaml import YAML

    entry = lookup(settings["source"]["path"])
    if entry is None or settings["targets"] or not settings["split"]:
        return {}
    if any(settings["split"].get(part) != rows for part, rows in entry.dataset["split"].items()):
        return {}
    figures = YAML(typ="safe").load(PUBLISHED).get(entry.name.lower(), {})
    return {model: by_horizon for model, by_horizon in figures.items() if model != "best"}
