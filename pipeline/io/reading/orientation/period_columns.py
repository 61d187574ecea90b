"""Whether a sheet has its periods across the top: names that are dates, months, years or steps such as `Week 1`."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from itertools import pairwise
from statistics import mode
from typing import NamedTuple

import numpy as np

from pipeline.config.source import ReadOptions
from pipeline.errors import UserError, listing
from pipeline.io.reading import hints
from pipeline.io.reading.cells.blanks import PROVEN_BY_TOTALS, blanks_inside, find_totals, numbers_and_blanks
from pipeline.io.reading.cells.numbers import any_numbers, holds_words
from pipeline.io.reading.orientation.counted_times import closing_years, coarser_than_the_rest
from pipeline.io.reading.orientation.time_columns import holds_times
from pipeline.io.reading.sheet import Notes, Sheet, distinct, joined_columns
from pipeline.io.reading.spellings import (
    TIME_SHAPED,
    kind_of,
    month_number,
    names_plan,
    names_total,
    parse_stamp,
)
from pipeline.io.reading.wanted import Wanted

_SAMPLE_ROWS = 200
LEAST_PERIODS = 3
VALUE = "y"
"""The name of the values under a period that has only one column."""
_YEAR = re.compile(
    r"(?i)(?:(?:fy|cy|yr?|x|year)[ _]?)?((?:18|19|20|21)\d\d)(?:\.0)?(?: ?[abefp*]| [(\[].*[)\]])?"
)
_YEAR_AND_COUNT = re.compile(r"((?:19|20)\d\d[0-5]\d)(?:\.0)?")
_SHORT_YEAR = re.compile(r"([^\W\d]+)\.? ?'?(\d\d)")
_SPREADSHEET_DAYS = re.compile(r"([2-6]\d{4})(?:\.0)?")
_TWO_DIGITS = re.compile(r"\d\d")
_NUMBER = re.compile(r"\d{1,7}(\.\d+)?")
_MARKED = re.compile(r"(?i)\s*(\*+|\([a-z.]+\))$")
_FORECAST = re.compile(r"(?i).*\d ?([fb]|\([fb]\))")
_WORDS_AFTER = re.compile(r"(?P<period>.*\d)[ _]+(?P<words>[^\W\d_]+)")
_WORDS_BEFORE = re.compile(r"(?P<words>\D+?)[ _:]+(?P<period>(?:[^\W\d_]+\.?[-_ ]?)?\d.*)")


class Heading(NamedTuple):
    period: str
    """As a time column would hold it."""
    measure: str = VALUE


def dated_headings(names: list[str], time_format: str | None = None) -> dict[int, Heading]:
    """By position, the names that are dates, or a date and a measure as in `Jan 2024/units`.

    Nothing if there are too few, or if they are numbers that only happen to look like years.
    """
    present = set(names)
    headings = {}
    respelled = _months_with_short_years(names) | closing_years(names)
    for position, name in enumerate(names):
        if not _TWO_DIGITS.search(name) or original_of(name) in present:
            continue
        if period := respelled.get(name) or _period(name, time_format):
            headings[position] = Heading(period)
        elif "/" in name:
            period_first = name.rsplit("/", 1)
            period_last = name.split("/", 1)[::-1]
            for written, measure in (period_first, period_last):
                if measure and (period := _period(written, time_format)):
                    headings[position] = Heading(period, measure)
                    break
    numerals = [name for name in names if re.fullmatch(r"[-+]?[\d.]+", name) and name.count(".") < 2]
    if len(headings) < LEAST_PERIODS and len(numerals) >= LEAST_PERIODS:
        headings = _spreadsheet_days(names)
    enough = len({heading.period for heading in headings.values()}) >= LEAST_PERIODS
    return headings if enough and len(headings) > 0.8 * len(numerals) else {}


def worded_headings(names: list[str], time_format: str | None = None) -> dict[int, Heading]:
    """By position, the names that are a date with words before or after it, as `Jan-24 Act` and `sales_2024_01` are."""
    parts = {}
    for position, name in enumerate(names):
        match = _WORDS_AFTER.fullmatch(name) or _WORDS_BEFORE.fullmatch(name)
        if match and not names_total(name.removeprefix("Sum of ")):
            parts[position] = Heading(match["period"].replace("_", "-"), match["words"])
    written = list(dict.fromkeys(heading.period for heading in parts.values()))
    dates = {written[i]: heading.period for i, heading in dated_headings(written, time_format).items()}
    parts = {position: heading for position, heading in parts.items() if heading.period in dates}
    several = len({heading.measure for heading in parts.values()}) > 1
    return {i: Heading(dates[period], words if several else VALUE) for i, (period, words) in parts.items()}


def forecast_headings(names: list[str]) -> list[str]:
    """The last of these periods, if they alone are marked as a forecast or a budget, as `2025F` is after `2024A`."""
    marked = [name for name in names if _FORECAST.fullmatch(name)]
    return marked if len(marked) <= len(names) - LEAST_PERIODS and names[-len(marked) :] == marked else []


def shape_of(name: str) -> str:
    """What `sty-24` and `mar-25` have in common. It is empty for a name with no number."""
    return re.sub(r"\d+", "0", re.sub(r"[^\W\d]+\.?", "a", name)) if _TWO_DIGITS.search(name) else ""


def mentions_year(name: str) -> bool:
    return re.search(r"(?i)(?<!\d)(19|20)\d\d(?!\d)|\bfy ?\d\d", name) is not None


def original_of(name: str) -> str | None:
    """The name without the count that this reader or pandas gives a repeated name, if it has one."""
    match = re.fullmatch(r"(.+)( \(\d+\)|\.\d)", name)
    return match[1] if match else None


def _period(name: str, time_format: str | None) -> str | None:
    if time_format:
        with suppress(ValueError):
            datetime.strptime(name, time_format)
            return name
    if match := _YEAR.fullmatch(name) or _YEAR_AND_COUNT.fullmatch(name):
        return match[1]
    name = _MARKED.sub("", name)
    if _NUMBER.fullmatch(name):
        return None
    day = parse_stamp(name).day
    return name if day and 1800 <= day.year <= 2200 else None


def _months_with_short_years(names: list[str]) -> dict[str, str]:
    """`Jan 24, Feb 24` are months, and `Jan 17, Jan 24` days of an unknown year."""
    matches = [match for name in names if (match := _SHORT_YEAR.fullmatch(name)) and month_number(match[1])]
    counts = [12 * int(match[2]) + (month_number(match[1]) or 0) for match in matches]
    steps = {abs(after - before) for before, after in pairwise(counts)}
    return {match[0]: f"{match[1]}-{match[2]}" for match in matches} if steps and min(steps) <= 3 else {}


def _spreadsheet_days(names: list[str]) -> dict[int, Heading]:
    """Dates that lost their format, known by being a week or a month apart."""
    days = {i: int(match[1]) for i, name in enumerate(names) if (match := _SPREADSHEET_DAYS.fullmatch(name))}
    gaps = {after - before for before, after in pairwise(days.values())}
    if not (gaps == {7} or (len(gaps) > 1 and gaps <= {28, 29, 30, 31})):
        return {}
    return {i: Heading(str(date(1899, 12, 30) + timedelta(day))) for i, day in days.items()}


def names_a_month(name: str) -> bool:
    """A month or a quarter with no year."""
    return bool(month_number(name) or re.fullmatch("[Qq][1-4]", name))


def counted_headings(names: list[str]) -> tuple[list[str], bool]:
    """The names that follow one another in time and give no date, and whether their words leave no doubt of that.

    They are months with no year, periods in an unknown spelling, or numbers with one stem, such as `V1` to `V99`.
    """
    names = [name for name in names[1:] if not hints.is_unnamed(name)]
    months = [name for name in names if month_number(re.sub(r"[\d\W]", "", name))]
    periods = list(filter(mentions_year, names))
    # A few months of an unknown language are spelled as known ones, and the others have their shape.
    shapes = set(map(shape_of, months)) - {""}
    months = [name for name in names if name in months or shape_of(name) in shapes]
    if len(months) > max(LEAST_PERIODS, len(periods) / 2):
        return months, True
    if len(periods) > max(2 * LEAST_PERIODS, len(names) / 2) and not any(map(str.isdecimal, periods)):
        return periods, True
    stems = [name.rstrip("0123456789") for name in names if name[-1:].isdecimal()]
    if not stems:
        return [], False
    stem = mode(stems)
    steps = [name for name in names if re.fullmatch(rf"{re.escape(stem)}\d+", name)]
    certain = hints.names_week(stem) or hints.mentions_time(stem)
    return (steps, certain) if len(steps) > LEAST_PERIODS else ([], False)


@dataclass(frozen=True)
class Periods:
    """The columns that hold the values."""

    columns: dict[str, list[str | None]]
    """For each measure, its column in each of the P periods, if it has one."""
    dates: list[str] | None
    """(P,), or None for steps that have only an order."""
    planned: tuple[str, ...] = ()
    """The columns of a budget or a forecast that continue the observed periods."""

    @property
    def main(self) -> list[str | None]:
        return next(iter(self.columns.values()))

    def names(self) -> list[str]:
        return [name for names in self.columns.values() for name in names if name]


def find_periods(sheet: Sheet, options: ReadOptions, wanted: Wanted) -> Periods | None:
    """The periods along the header, or None if the sheet's time runs down its rows."""
    if options.across is False or not len(sheet) or (options.time and not options.across):
        return None
    forced = bool(options.across)
    if not forced and wanted.like and wanted.like.across and VALUE not in sheet.names:
        forced = not any(holds_times(sheet, name) for name in sheet.names[:8])
    plain = dated_headings(sheet.names, options.time_format)
    if periods := _dated_periods(sheet, plain or worded_headings(sheet.names, options.time_format)):
        return periods if forced or _rows_are_series(sheet, periods, worded=not plain) else None
    steps, certain = counted_headings(sheet.names)
    if forced and not steps:
        taken = wanted.asked_for(options.id or sheet.names[:1])
        free = (name for name in sheet.names if name.casefold() not in taken)
        steps = [name for name in free if any_numbers(sheet[name]) is not None]
        if len(steps) < 2:
            raise UserError(f"{sheet.label} has no run of columns with numbers to read across.")
    if steps and (forced or _steps_run_across(sheet, steps, certain, options)):
        return Periods({VALUE: list(steps)}, None)
    return None


def _dated_periods(sheet: Sheet, headings: dict[int, Heading]) -> Periods | None:
    if not headings or _most_periods_are_unread(sheet.names, headings):
        return None
    dates = list(dict.fromkeys(heading.period for heading in headings.values()))
    dates = [date for date, coarser in zip(dates, coarser_than_the_rest(dates), strict=True) if not coarser]
    measures: dict[str, dict[str, str]] = {}
    for position, (period, measure) in headings.items():
        measures.setdefault(measure, {}).setdefault(period, sheet.names[position])
    columns = {measure: [names.get(date) for date in dates] for measure, names in measures.items()}
    columns = {
        measure: names
        for measure, names in columns.items()
        if any(names) and not holds_words(joined_columns(sheet.head(20), list(filter(None, names))[:40]))
    }
    if len(columns) > 1 and all(sum(map(bool, names)) == 1 for names in zip(*columns.values(), strict=True)):
        return _in_turn(columns, dates)
    if columns.keys() == {VALUE} and (planned := forecast_headings(list(filter(None, columns[VALUE])))):
        return Periods({VALUE: columns[VALUE][: -len(planned)]}, dates[: -len(planned)], tuple(planned))
    return Periods(columns, dates) if columns else None


def _most_periods_are_unread(names: list[str], headings: dict[int, Heading]) -> bool:
    """A few months of an unknown language are spelled as English ones, and must not pass for all the periods."""
    read = [names[position] for position in headings]
    shapes = set(map(shape_of, read))
    others = [name for i, name in enumerate(names) if i not in headings]
    others = [name for name in others if shape_of(name) in shapes or mentions_year(name)]
    if len(others) <= len(read):
        return False
    unread = [name for name in others if not names_total(name) and not any(period in name for period in read)]
    return len(unread) > len(read)


def _in_turn(columns: dict[str, list[str | None]], dates: list[str]) -> Periods:
    """Measures that share no period, as `Actual` and `Budget` may, are one. A plan is no history."""
    observed = [names for measure, names in columns.items() if not names_plan(measure)] or [*columns.values()]
    names = [next(filter(None, names), None) for names in zip(*observed, strict=True)]
    planned = tuple(
        name
        for measure_names in columns.values()
        if measure_names not in observed
        for name in measure_names
        if name
    )
    kept = [date for date, name in zip(dates, names, strict=True) if name]
    return Periods({VALUE: [name for name in names if name]}, kept, planned)


def _has_labels(sheet: Sheet, names: list[str]) -> bool:
    """Whether one of these columns may name the rows."""
    return any(holds_words(sheet[name]) or hints.names_id(name) for name in names)


def _rows_are_series(sheet: Sheet, periods: Periods, worded: bool) -> bool:
    """Whether dates along the header are the time. They are unless the rows have times too.

    Bare years and `worded` dates, such as `temp_2023`, may also name variables.
    """
    values = set(periods.names())
    others = [name for name in sheet.names if name not in values]
    timed = [name for name in others[:8] if holds_times(sheet, name)]
    bare = worded or all(date.isdecimal() for date in periods.dates or ())
    if timed and (timed[0] == sheet.names[0] or hints.names_time(timed[0])):
        if bare:
            return False
        raise UserError(
            f"{sheet.label} has dates along its header and down column {timed[0]!r}. Give --across if each row "
            f"is a series, or --time {timed[0]!r} if each column is."
        )
    if worded:
        return not timed and _has_labels(sheet, others[:8])
    if not bare or len(sheet) == 1:
        return True
    led_by_labels = sheet.names[0] in others and not hints.names_step(sheet.names[0])
    return led_by_labels or any(holds_words(sheet[name]) for name in others)


def _steps_run_across(sheet: Sheet, steps: list[str], certain: bool, options: ReadOptions) -> bool:
    """Numbered columns are more often sensors. They are steps if the rows have names and the shape suits."""
    first = sheet.names[0]
    counted = set(steps)
    others = [name for name in sheet.names if name not in counted]
    labels = distinct(sheet[first])[0]
    if any(map(hints.mentions_time, others)) or any(holds_times(sheet, name) for name in others[:8]):
        return False
    if all(kind_of(label) == "time" or TIME_SHAPED.search(label) for label in labels[:5]):
        return False
    if certain:
        return _has_labels(sheet, others[:8])
    ragged = sheet[steps[-1]].null_count > sheet[steps[0]].null_count
    shaped = ragged or len(steps) > len(sheet) or options.kind == "independent"
    return len(labels) == len(sheet) and _has_labels(sheet, [first]) and shaped


def without_total_columns(
    sheet: Sheet, periods: Periods, options: ReadOptions, wanted: Wanted, notes: Notes
) -> tuple[Periods, list[str]]:
    """The periods without any that add up others, and the columns that may label the rows."""
    values = set(periods.names())
    asked = wanted.asked_for(options.id)
    places = [position for position, name in enumerate(sheet.names) if name in values]
    before = sheet.names[: places[0]]
    after = sheet.names[places[-1] + 1 :]
    among = [name for name in sheet.names[places[0] : places[-1]] if name not in values]
    if len(among) >= len(places) - 1 and after and hints.is_unnamed(after[0]):  # the last period's flags
        among.append(after.pop(0))
    filled = [name for name in (*before, *among, *after) if sheet[name].null_count < len(sheet)]
    numeric = {name for name in filled if name.casefold() not in asked and not holds_words(sheet[name])}
    numeric -= {name for name in before if not names_total(name)}  # codes and prices
    totals = _total_columns(sheet, periods, numeric, options)
    if totals:
        notes.add(f"Columns that add up several periods were set aside: {listing(totals)}.")
    others = [name for name in filled if name not in totals]
    if periods.dates is None:
        periods = Periods({VALUE: [name for name in periods.main if name not in totals]}, None)
    else:
        _refuse_lost_periods(sheet, periods, [name for name in others if name in numeric])
    labels = [name for name in others if name not in among or name.casefold() in asked]
    if beside := len(others) - len(labels):
        notes.add(f"{beside:,} column(s) among the periods, such as flags, were set aside.")
    return periods, labels


def _total_columns(sheet: Sheet, periods: Periods, others: set[str], options: ReadOptions) -> list[str]:
    """Those of the `others`, or of undated periods, that add up a run of periods or are named as a longer period."""
    if not others and (periods.dates is not None or len(periods.main) > _SAMPLE_ROWS):
        return []
    chosen = others | set(periods.main)
    names = [name for name in sheet.names if name in chosen]
    numbers, blank = numbers_and_blanks(sheet.head(_SAMPLE_ROWS), names, options)
    doubtful = np.array([name in others or periods.dates is None for name in names])
    named = np.array([name in others or names_total(name) for name in names])
    totals = find_totals(np.where(blank, 0, numbers).T, named, doubtful)
    if any(blanks_inside(numbers[:, run], blank[:, run]).any() for run in totals.values()):
        sheet.detected[PROVEN_BY_TOTALS] = True
    dated = {sheet.names[position] for position in dated_headings(sheet.names, options.time_format)}
    return [name for i, name in enumerate(names) if i in totals or (name in others and name in dated)]


def _refuse_lost_periods(sheet: Sheet, periods: Periods, numeric: list[str]) -> None:
    """A column of numbers must not be set aside if it repeats a period, or stands where one is missing."""
    dates = dict(zip(periods.main, map(_day_of, periods.dates or ()), strict=True))
    days = np.array([dates.get(name, np.nan) for name in sheet.names])
    step = np.median(np.abs(np.diff(days[~np.isnan(days)])))
    for name in numeric:
        if original_of(name) in dates:
            raise UserError(
                f"{sheet.label} has the period {original_of(name)!r} twice. Mend one of the names, or write what "
                "each block of columns measures in the row above the periods."
            )
        position = sheet.names.index(name)
        if 0 < position < len(days) - 1 and abs(days[position + 1] - days[position - 1]) > 1.6 * step:
            raise UserError(
                f"{sheet.label}: column {name!r} stands where a period is missing, and its name is no period. "
                "Mend the name."
            )


def _day_of(period: str) -> float:
    """Roughly, as days since the year 1."""
    if period.isdecimal() and len(period) <= 6:
        return 365.25 * (int(period[:4]) + int(period[4:] or 0) / 12)
    day = parse_stamp(period).day
    return day.toordinal() if day else 0
