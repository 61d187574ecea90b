"""Advice that works: for each refusal or warning that names an option, following it gives the right table.

A case is a file, the words of its message, and an answer: options that the message must name, and what they read.
"""

import ast
import gzip
import json
import re
import shlex
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pipeline.io.reading
from pipeline.errors import UserError
from tests.io.reading.sheets import across, as_csv, as_workbook, panel, zipped
from tests.seeing import cells_of, warnings_of

DAYS = pd.date_range("2024-01-15", periods=60)
HOURS = pd.date_range("2024-01-15", periods=240, freq="h")
WEEKS = pd.date_range("2024-01-05", periods=30, freq="7D")
SALES = panel(2, 12)
RANDOM = np.random.default_rng(0)
EVENTS = DAYS[0] + pd.to_timedelta(np.sort(RANDOM.uniform(0, 30 * 86400, 600)).round(), "s")
SCATTERED = DAYS.delete([3, 4, 11, 19, 20, 26, 33, 41, 42, 50])


def csv(times, y=1, **columns):
    return pd.DataFrame({"ds": times, **columns, "y": y}).to_csv(index=False)


def numbered(times):
    return csv(times, np.arange(len(times)))


def fiscal():
    weeks = np.tile([4, 5, 4], 24)
    weeks[35] = 5
    return pd.Timestamp("2015-01-31") + pd.to_timedelta(7 * weeks.cumsum(), "D")


@dataclass
class Case:
    content: str | bytes | dict
    says: str
    answer: str
    """The flags to add. The message must name each, and spell out the values of those that stand outside <...>."""
    shape: tuple[int, int]
    total: float
    given: dict = field(default_factory=dict)


TWO_STEPS = pd.date_range(DAYS[0], periods=48 * 20, freq="30min")
FINER_LATER = HOURS[:192].append(pd.date_range(HOURS[192], periods=96, freq="30min"))
COARSER_LATER = TWO_STEPS[:480].append(TWO_STEPS[480::2])
AUTUMN = pd.date_range("2023-10-27", periods=96, freq="h", tz="Europe/Berlin")
SPRING = pd.date_range("2024-03-29", periods=96, freq="h")
SHOP = pd.date_range("2024-03-01", "2024-04-30 23:00", freq="h", tz="Europe/Berlin")
SHOP = SHOP[(SHOP.hour >= 9) & (SHOP.hour <= 16)]
JITTERED = HOURS + pd.to_timedelta(np.resize([0] * 12 + [23], 240), "min")
UNSTEADY = DAYS.repeat(np.resize([1, 3, 2, 4], 60))
TOTAL = SALES.sum().sum()

CASES = {
    # Finding the table
    "encoding": Case(
        numbered(DAYS).replace("y", "ł").encode("cp1250"),
        "is not utf-8 text",
        "--encoding <cp1250>",
        (60, 1),
        1770,
        {"encoding": "utf-8"},
    ),
    "separator": Case(
        numbered(DAYS).replace(",", "~"), "no known separator", "--separator <~>", (60, 1), 1770
    ),
    "short header": Case(
        "Our sales, daily\n" + csv(DAYS, a=2).partition("\n")[2],
        "may hold the separator",
        "--header <0>",
        (60, 2),
        180,
    ),
    "header elsewhere": Case(numbered(DAYS), "names line", "--header <1>", (60, 1), 1770, {"header": 99}),
    "table with no gap before it": Case(
        numbered(DAYS) + "a,b,c\n1,2,3\n", "another table starts", "--lines <1:61>", (60, 1), 1770
    ),
    "tables": Case(
        as_csv([*across(SALES), [], *across(2 * SALES)]), "several tables", "--lines 4:", (12, 2), 2 * TOTAL
    ),
    "undated tables": Case(
        "a,b\n" + "1.5,2\n" * 9 + "\nc,d,e\n" + "1.5,2,3\n" * 8, "several tables", "--lines 11:", (8, 3), 52
    ),
    "sheets": Case(
        as_workbook(a=across(SALES), b=across(2 * SALES)), "several tables", "--sheet 'b'", (12, 2), 2 * TOTAL
    ),
    "unlike members": Case(
        zipped({"a.csv": numbered(DAYS), "b.csv": SALES.to_csv()}),
        "share no column",
        "--member 'a.csv'",
        (60, 1),
        1770,
    ),
    "broken member": Case(
        zipped({"a.csv": numbered(DAYS), "b.csv": "a,b\n1,2\n3,4\n5,6\n7,8,9\n"}),
        "pick among a.csv",
        "--member <a.csv>",
        (60, 1),
        1770,
    ),
    "odd members": Case(
        zipped({"a.out": numbered(DAYS), "b.out": "x"}),
        "holds no data file",
        "--member <a.out>",
        (60, 1),
        1770,
    ),
    "arrays": Case({"a": np.ones(9), "b": np.ones(7)}, "holds the arrays", "--member <b>", (7, 1), 7),
    "keys": Case(
        json.dumps({key: [{"ds": str(day), "y": 1} for day in DAYS] for key in "ab"}),
        "holds the tables",
        "--member <b>",
        (60, 1),
        60,
    ),
    # Its orientation
    "dates both ways, rows": Case(
        as_csv([["launch", *across(SALES)[0]], *(["2021-05-17", *row] for row in across(SALES)[1:])]),
        "down column",
        "--across",
        (12, 2),
        TOTAL,
    ),
    "dates both ways, columns": Case(
        SALES.T.set_axis(DAYS[:2]).rename_axis("traded").to_csv(),
        "down column",
        "--time 'traded'",
        (2, 12),
        TOTAL,
    ),
    "named rows": Case(
        as_csv([["Product", *"abcdefghijkl"], *across(SALES)[1:]]), "its own name", "--across", (12, 2), TOTAL
    ),
    "named steps": Case(
        as_csv([["Shift", *"abcdefghijkl"], *across(SALES)[1:]]),
        "its own name",
        "--time none",
        (2, 12),
        TOTAL,
    ),
    "side by side": Case(
        as_csv(
            [
                ["date", "a", "", "day", "b"],
                *([day.date(), 1, "", hour, 2] for day, hour in zip(DAYS, HOURS, strict=False)),
            ]
        ),
        "side by side",
        "--time 'date' --columns 'a'",
        (60, 1),
        60,
    ),
    "unknown spelling": Case(
        csv(DAYS.strftime("day%j/%Y")),
        "known spelling",
        "--time <ds> --time-format '<day%j/%Y>'",
        (60, 1),
        60,
    ),
    "no dates": Case(csv(DAYS.strftime("day%j/%Y")), "known spelling", "--time none", (60, 1), 60),
    "uneven numbers": Case(
        csv(np.cumsum(np.resize([10, 14, 10, 10], 40))), "nor even steps", "--time none", (40, 2), 9080
    ),
    "wrong order": Case(
        csv(DAYS.strftime("%d/%m/%Y")), "is not a valid time", "--dayfirst", (60, 1), 60, {"dayfirst": False}
    ),
    "stacked": Case(
        as_csv([["town", "y"], *[["a", 1.5]] * 30, *[["b", 2.5]] * 30]),
        "may name series",
        "--id town",
        (30, 2),
        120,
    ),
    "phases": Case(
        as_csv([["town", "y"], *[["a", 1.5]] * 30, *[["b", 2.5]] * 30]),
        "may name series",
        "--columns <y>",
        (60, 1),
        120,
    ),
    # Its cells
    "day or month": Case(csv(["01/02/2024", "02/03/2024"]), "no other date tells", "--dayfirst", (2, 1), 2),
    "bad pattern": Case(
        csv(DAYS), "cannot be used", "--time-format <%Y-%m-%d>", (60, 1), 60, {"time_format": "%Q"}
    ),
    "thousands": Case(csv(DAYS, "1.234").replace(",", ";"), "thousands mark", "--decimal ,", (60, 1), 74040),
    "other mark": Case(
        csv(DAYS, "1,5"), "decimal mark was taken", "--decimal <,>", (60, 1), 90, {"decimal": "."}
    ),
    "word": Case(csv(DAYS, [*[1] * 59, "off"]), "is not a number", "--missing-value 'off'", (60, 1), 59),
    "worded column": Case(csv(DAYS, x=[*[1] * 59, "off"]), "is not a number", "--columns <y>", (60, 1), 60),
    "text as values": Case(csv(DAYS, x="a"), "holds text", "--columns <y>", (60, 1), 60, {"columns": "x"}),
    "no numbers": Case(csv(EVENTS, "sale"), "count its rows", "--frequency D --resample count", (30, 1), 600),
    "mostly blank": Case(
        csv(DAYS, np.resize([9, np.nan, np.nan], 60), x=1), "many empty cells", "--blank zero", (60, 2), 240
    ),
    "code": Case(csv(DAYS, [*[1] * 59, 999]), "lies far", "--missing-value 999", (60, 1), 59),
    "no code": Case(csv(DAYS, [*[1] * 59, 999]), "lies far", "--missing-value <none>", (60, 1), 1058),
    "other unit": Case(
        csv(DAYS, x=[*["5 kW"] * 59, "5 MiB"]), "is not a number", "--columns <y>", (60, 1), 60
    ),
    # Its clock
    "hours by day": Case(csv(HOURS), "has several rows", "--resample sum", (10, 1), 240, {"frequency": "D"}),
    "a product's days with no sale": Case(
        csv(DAYS.append(SCATTERED), item=["a"] * 60 + ["b"] * 50),
        "were read as",
        "--absent zero",
        (60, 2),
        110,
    ),
    "log": Case(csv(EVENTS), "as in a log", "--frequency D --resample sum", (30, 1), 600),
    "uneven readings": Case(csv(EVENTS), "as in a log", "--frequency <D> --resample mean", (30, 1), 30),
    "log of days": Case(csv(UNSTEADY), "repeat a time", "--frequency D --resample sum", (60, 1), 150),
    "log of weeks": Case(
        csv(WEEKS.repeat(np.resize([1, 3, 2], 30))), "rows of each date", "--resample sum", (30, 1), 60
    ),
    "equal lines": Case(
        csv(DAYS[:12].repeat(np.resize([1, 2], 12))), "repeat a time", "--resample sum", (12, 1), 18
    ),
    "copies": Case(
        csv(DAYS.repeat(2), np.arange(60).repeat(2)),
        "are equal",
        "--repeated last",
        (60, 1),
        1770,
        {"resample": "sum"},
    ),
    "weekly panel": Case(numbered(WEEKS.repeat(2)), "rows of each date", "--resample sum", (30, 1), 1770),
    "unnamed series": Case(
        csv(DAYS.repeat(2), np.arange(120), size=[0.5, 1.5] * 60),
        "repeat a time",
        "--id <size>",
        (60, 2),
        7140,
    ),
    "corrections": Case(numbered(DAYS.repeat(2)), "repeat a time", "--repeated last", (60, 1), 3600),
    "a file for each series": Case(
        zipped({"a.csv": csv(DAYS), "b.csv": csv(DAYS, 2)}),
        "each file is a series",
        "--id file",
        (60, 2),
        180,
    ),
    "stop": Case(
        numbered(DAYS.repeat(2)), "repeat a time", "--repeated <first>", (60, 1), 3540, {"repeated": "stop"}
    ),
    "no step": Case(
        csv(EVENTS[:6]), "no step of their own", "--frequency <D>", (1, 1), 6, {"resample": "sum"}
    ),
    "finer than the data": Case(
        csv(DAYS), "finer than the data", "--frequency <D>", (60, 1), 60, {"frequency": "h"}
    ),
    "between steps": Case(
        csv(JITTERED), "lie between the steps", "--frequency <h> --resample sum", (240, 1), 240
    ),
    "finer later": Case(csv(FINER_LATER), "has several rows", "--resample sum", (240, 1), 288),
    "coarser later": Case(csv(COARSER_LATER), "on the coarser step", "--resample sum", (480, 1), 720),
    "two steps by day": Case(
        csv(COARSER_LATER), "has several rows", "--resample sum", (20, 1), 720, {"frequency": "D"}
    ),
    "long pause": Case(
        csv(DAYS[:20].append(DAYS[:20].shift(200))), "have a row", "--absent zero", (220, 1), 40
    ),
    "days with no sale": Case(
        csv(SCATTERED, np.resize([3, 9], 50)), "have no row", "--absent zero", (60, 1), 300
    ),
    "closed times": Case(
        csv(DAYS),
        "outside the opening hours",
        "--frequency '<D Mon-Sun>'",
        (60, 1),
        60,
        {"frequency": "D Mon-Sat"},
    ),
    "moving hours": Case(
        csv(SHOP.tz_convert("UTC")), "move by an hour", "--timezone <Europe/Berlin>", (488, 1), 488
    ),
    "repeated hour": Case(
        numbered(AUTUMN.tz_localize(None)), "clocks go back", "--timezone <Europe/Berlin>", (96, 1), 4560
    ),
    "skipped hour": Case(
        csv(SPRING), "Etc/GMT-1", "--timezone <Etc/GMT-1>", (96, 1), 96, {"timezone": "Europe/Berlin"}
    ),
    "another midnight": Case(
        csv(DAYS.tz_localize("Asia/Tokyo").tz_convert("UTC")),
        "a day off",
        "--timezone 'Asia/Tokyo'",
        (60, 1),
        60,
    ),
    "53rd week": Case(
        csv(fiscal()),
        "do not follow the calendar",
        "--frequency '4-5-4 to Sat nearest Jan'",
        (72, 1),
        72,
        {"frequency": "4-5-4 to 2015-01-31"},
    ),
}


@pytest.fixture
def message_of(read, tmp_path):
    def message_of(case):
        if isinstance(case.content, dict):
            with (tmp_path / "data.csv").open("wb") as file:
                np.savez(file, **case.content)
        try:
            return " ".join(
                warnings_of(read(None if isinstance(case.content, dict) else case.content, **case.given))
            )
        except UserError as error:
            return str(error)

    return message_of


@pytest.mark.parametrize("name", CASES)
def test_following_the_advice_gives_the_right_table(name, message_of, read):
    case, options = CASES[name], {}
    message = message_of(case)
    assert case.says in message
    for flag, written in re.findall(r"--([a-z-]+) ?('[^']*'|(?!--)\S*)", case.answer):
        assert (f"--{flag}" if "<" in written else f"--{flag} {written}".strip()) in message
        options[flag.replace("-", "_")] = shlex.split(written)[0].strip("<>") if written else True
    table = read(**case.given | options)
    assert (cells_of(table).shape, cells_of(table).sum(where=~np.isnan(cells_of(table)))) == (
        case.shape,
        case.total,
    )
    assert not warnings_of(table)
    assert np.isnan(cells_of(table)).sum() == (name in ("word", "code"))


def advice_in_the_reader():
    """Each piece of text that names an option, but for docstrings and notes."""
    for file in Path(pipeline.io.reading.__file__).parent.rglob("*.py"):
        tree = ast.parse(file.read_text())
        statements = [node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)]
        silent = [
            node
            for node in statements
            if isinstance(node, ast.Constant) or ast.unparse(node).startswith("notes.add")
        ]
        skipped = {id(inner) for node in silent for inner in ast.walk(node)}
        for node in ast.walk(tree):
            text = node.value if isinstance(node, ast.Constant) and id(node) not in skipped else None
            if isinstance(text, str) and re.search(r"--[a-z].* | --[a-z]", text):
                yield text


def test_every_piece_of_advice_has_a_case(message_of):
    messages = " ".join(map(message_of, CASES.values()))
    only_in_notes = ("If the clocks changed", "No year has had 53 weeks", "--frequency names another")
    untested = [text for text in advice_in_the_reader() if text not in messages]
    assert [text for text in untested if not text.strip().startswith(only_in_notes)] == []


def test_an_exchange_rates_bank_holidays_are_not_called_zeros(read):
    days = pd.bdate_range("2023-01-02", periods=300)
    days = days.delete(np.random.default_rng(1).choice(np.arange(1, 299), 20, replace=False))
    walk = np.exp(np.random.default_rng(2).normal(0, 0.005, len(days)).cumsum())
    for rates in ((1.1 * walk).round(4), (15_000 * walk).round()):
        table = read(csv(days, rates))
        assert (np.isnan(cells_of(table)).sum(), warnings_of(table)) == (20, [])


def test_an_archive_of_remarks_is_not_blamed_on_the_separator(read):
    with pytest.raises(UserError, match=r"has no rows of numbers\.$"):
        read(gzip.compress(b"nothing to report\n"))
