"""What the text of one cell spells: a number, a date, a time of day, or nothing."""

import re
import unicodedata
from collections.abc import Callable
from datetime import date
from functools import lru_cache
from typing import Literal, NamedTuple, TypeVar

CellKind = Literal["empty", "number", "time", "text"]
Row = list[str]
Cell = TypeVar("Cell")
Order = Literal["day", "month", "year"]

VALUES = frozenset({"number", "time"})
"""The kinds of cell that data is made of."""
BLANKS = (
    *("", "-", "--", "---", "\u2013", "\u2014", ".", "..", "...", "?", "na", "n/a", "n.a.", "nan", "nat"),
    *("<na>", "null", "none", "nil", "missing", "\\n", "#n/a", "#na", "#nv", "unavailable", "unknown"),
    ":",
)
SHEET_ERRORS = ("#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", "#wert!")
ORNAMENTS = '[$€£¥%"]'
_SPECIAL = "inf|infinity|true|false"
_EXPONENT = r"(e[+-]?\d+)?"
NUMBER = {
    ".": rf"^[+-]?(((\d+|[1-9]\d{{0,2}}(,\d\d)*([, ']\d{{3}})+)(\.\d*)?|\.\d+){_EXPONENT}|{_SPECIAL})$",
    ",": rf"^[+-]?(((\d+|[1-9]\d{{0,2}}([. ']\d{{3}})+)(,\d*)?|,\d+){_EXPONENT}|{_SPECIAL})$",
}
_ANY_NUMBER = re.compile("|".join(NUMBER.values()))
SIX_DIGITS = "^([0-9]{3})[,. '\xa0\u202f]?([0-9]{3})(?:[.,]0+)?$"
"""Such as the week 202127, after a spreadsheet has taken it for a number."""
TIME_SHAPED = re.compile(r"\d[-/:. ].*\d")
TOTAL = re.compile(
    r"(?i)(grand |sub ?)?(totals?|totale|sum|summe|gesamt|average|avg|mean|m(in|ax)(imum)?)\b.{0,20}"
)

_ANY_TOTAL = re.compile(
    r"(?i)\b((sub)?totals?|totale|sum|summe|(ins)?gesamt\w*|ergebnis|all|average|avg|mean)\b"
)
_PLANNED = re.compile(r"(?i)forecast|fcst|fct?|budget|bud|bgt|plan(ned)?|target|outlook|projected|projection")
MARKED = r"^(.*[0-9:])(?: ?[*#†‡^]+| ?[(\[][a-z]{1,3}[)\]]|[epr]| [bcdefprsu]{1,2})$"
"""A number and a mark that says it is estimated, provisional or the like: `19.0*`, `7 (e)`, `12.5p`, `310 ep`."""
SUPERSCRIPTS = "[\u00b9\u00b2\u00b3\u2070-\u207f]+$"
_MARKED = re.compile(MARKED)

_MONTHS = {
    spelling: number
    for number, spellings in enumerate(
        [
            "jan january januar januari janv janvier ene enero gen gennaio janeiro",
            "feb february februar februari fév févr février febrero febbraio fev fevereiro",
            "mar march mär märz mrz mrt maart mars marzo março",
            "apr april avr avril abr abril aprile",
            "may mai maj mei mayo mag maggio maio",
            "jun june juni juin junio giu giugno junho",
            "jul july juli juil juillet julio lug luglio julho",
            "aug august augustus août ago agosto",
            "sep sept september septembre septiembre set settembre setembro",
            "oct october okt oktober octobre octubre ott ottobre out outubro",
            "nov november novembre noviembre novembro",
            "dec december dez dezember déc décembre dic diciembre dicembre dezembro",
        ],
        1,
    )
    for spelling in spellings.split()
}
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "mez": 1, "mesz": 2, "eet": 2, "eest": 3}
_ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_CLOCK = (
    r"(?P<hour>\d\d?)(?:[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?|(?= ?[ap]))"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
)
_ZONE = rf"(?: ?(?P<zone>(?:utc|gmt)?[+-]\d\d?(?::?\d\d)?|{'|'.join(_ZONES)}))?"
_TIME_OF_DAY = re.compile(_CLOCK + _ZONE)
_STAMPS = (
    re.compile(rf"(?P<date>.+?)(?:,? (?:at )?|[t_]){_CLOCK}{_ZONE}(?P<year> \d{{4}})?"),
    re.compile(
        rf"(?P<date>\d{{8}}|\d{{4}}-\d\d-\d\d)[t_ :](?P<hour>\d\d)(?P<minute>\d\d)?(?P<second>\d\d)?{_ZONE}"
    ),
)
_PERIOD = re.compile(r"(?:from )?(.{6,60}?)(?: (?:[-\u2013]|to|until|bis) |/(?=\d{4}-))(.*\d.*)")


class Stamp(NamedTuple):
    """A date under each order of its fields that fits, with microseconds of the day and of the UTC offset."""

    dates: dict[Order, date]
    clock: int = 0
    offset: int | None = None

    @property
    def day(self) -> date | None:
        """The date under the first order that fits."""
        return next(iter(self.dates.values()), None)


def kind_of(cell: str) -> CellKind:
    if cell.replace(".", "", 1).isdecimal():
        return "number"
    text = _normal(cell)
    if (marked := _MARKED.match(text)) and (marked[1] == ":" or _ANY_NUMBER.match(marked[1])):
        text = marked[1]
    if text in BLANKS or text in SHEET_ERRORS:
        return "empty"
    if _ANY_NUMBER.match(re.sub(ORNAMENTS, "", text).replace("\u2212", "-").strip("() ")):
        return "number"
    return "time" if parse_stamp(text).dates or parse_clock(text) else "text"


def names_total(label: str) -> bool:
    """Such as `Grand Total` or `North total`. Only adding up shows whether it is one."""
    return _ANY_TOTAL.search(label) is not None


def names_plan(label: str) -> bool:
    """Such as `Budget` or `Fcst`: figures that were hoped for, and not observed."""
    return _PLANNED.fullmatch(label) is not None


def probed(row: list[Cell]) -> list[Cell]:
    """The cells that are enough to judge a row by."""
    return row if len(row) <= 40 else row[:32] + row[-8:]


def kinds_of(row: Row) -> list[CellKind]:
    """The kinds of the cells that a row is judged by."""
    return [kind_of(cell) for cell in probed(row)]


def has_values(row: Row) -> bool:
    """Whether the row holds a number or a time."""
    return not VALUES.isdisjoint(map(kind_of, probed(row)))


def padded(row: Row, width: int) -> Row:
    """The row cut to this width, or filled up to it with empty cells."""
    return row[:width] + [""] * (width - len(row))


def _normal(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", cell).lower().split()).strip('"')


def month_number(cell: str) -> int | None:
    return _MONTHS.get(_normal(cell).rstrip("."))


def parse_stamp(cell: str) -> Stamp:
    """A date with or without a time of day. Of a period, such as `start to end`, the start is taken."""
    text = _normal(cell)
    period = _PERIOD.fullmatch(text)
    if period and (":" in period[1] or parse_stamp(period[2]).dates):  # `2024-05-01 - 10:00` is no period
        text = period[1]
    for pattern in _STAMPS if len(text) < 60 else ():
        if (match := pattern.fullmatch(text)) and (clock := _clock(match)):
            return clock._replace(dates=_dates(match["date"] + (match.groupdict().get("year") or "")))
    return Stamp(_dates(text))


def parse_clock(cell: str) -> Stamp | None:
    """A time of day alone. Of a period, `start-end`, the start is taken."""
    match = _TIME_OF_DAY.fullmatch(re.sub(r"^(\d\d?:\d\d) ?[-\u2013] ?\d\d?:\d\d$", r"\1", _normal(cell)))
    return _clock(match) if match else None


def _clock(match: re.Match[str]) -> Stamp | None:
    hour = int(match["hour"])
    minute = int(match["minute"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    half = match.groupdict().get("half")
    if half and hour <= 12:
        hour = hour % 12 + (12 if half == "p" else 0)
    seconds = hour * 3600 + minute * 60 + second
    if minute > 59 or second >= 61 or seconds > 86400:
        return None
    return Stamp({}, round(seconds * 1e6), _offset(match["zone"]) if match["zone"] else None)


def _offset(zone: str) -> int:
    if written := re.search(r"([+-])(\d\d??):?(\d\d)?$", zone):
        minutes = int(written[2]) * 60 + int(written[3] or 0)
        return (-minutes if written[1] == "-" else minutes) * 60_000_000
    return _ZONES[zone] * 3_600_000_000


@lru_cache(maxsize=4096)
def _dates(text: str) -> dict[Order, date]:
    text = re.sub("[年月]", "-", text).rstrip("日-")
    match = re.fullmatch(r"(\d\d?)([-/.]| (?=.*\d{4})) ?(\d\d?)\2 ?(\d{4}|\d\d)", text)
    if not match:
        day = _attempt(_plain_date, text)
        return {"day": day, "month": day, "year": day} if day else {}
    first = int(match[1])
    second = int(match[3])
    third = int(match[4])
    readings: dict[Order, date | None] = {
        "day": _attempt(date, full_year(match[4]), second, first),
        "month": _attempt(date, full_year(match[4]), first, second),
    }
    if len(match[1]) == len(match[4]) == 2 and match[2] != ".":
        readings["year"] = _attempt(date, full_year(match[1]), second, third)
    return {order: day for order, day in readings.items() if day}


def _attempt(build: Callable[..., date | None], *fields: object) -> date | None:
    try:
        return build(*fields)
    except (ValueError, OverflowError):
        return None


def full_year(digits: str) -> int:
    year = int(digits)
    if len(digits) > 2:
        return year
    return year + (1900 if year > 68 else 2000)


def _plain_date(text: str) -> date | None:
    """A date whose fields can be told apart by their look."""
    for pattern in (r"(\d{4})[-/. ](\d\d?)[-/. ](\d\d?)", r"(\d{4})(\d\d)(\d\d)"):
        if match := re.fullmatch(pattern, text):
            return date(*map(int, match.groups()))
    text = re.sub(r"(?<![a-z])(week|wk|kw|cw)\.? ?(?=\d)", "w", text)
    if match := re.fullmatch(r"(\d{4})(?:[-/ ]|(?=[qwmhs]))([qwm]?\d\d?|[hs][12])", text):
        year, rest = match.groups()
    elif match := re.fullmatch(r"([qw]?\d\d?|[hs][12])[-/ ](\d{4})", text):
        rest, year = match.groups()
    elif match := re.fullmatch(r"(q[1-4](?=\W)|[1-4]q)[- ']?(\d\d|\d{4})", text):
        rest = f"q{match[1].strip('q')}"
        year = str(full_year(match[2]))
    else:
        return _date_with_month_name(text)
    count = int(rest.lstrip("qwmhs"))
    if rest[0] == "w":
        return date.fromisocalendar(int(year), count, 1)
    months = {"q": 3, "h": 6, "s": 6}.get(rest[0], 1)
    return date(int(year), months * (count - 1) + 1, 1)


def _date_with_month_name(text: str) -> date | None:
    text = re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b", "", text)
    words = re.findall(r"[^\W\d]+", text)
    numbers = re.findall(r"\d+", text)
    if len(words) != 1 or words[0] not in _MONTHS or re.search(r"[;|]|\d{4},+[a-z]", text):
        return None
    if len(numbers) == 1 and (len(numbers[0]) == 4 or re.fullmatch(r"[^\W\d]+\.?-\d\d", text)):
        numbers = ["1", *numbers]
    if len(numbers) != 2:
        return None
    day, year = sorted(numbers, key=lambda digits: len(digits) == 4)
    return date(full_year(year), _MONTHS[words[0]], int(day)) if len(year) in (2, 4) else None
