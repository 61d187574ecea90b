"""What a column's name suggests about its role."""

import re
from functools import lru_cache

from pipeline.io.reading.sheet import UNNAMED

_TIME = {"date", "time", "datetime", "timestamp", "stamp", "ds", "ts"}
_TIME |= {"dt", "epoch", "unix", "unixtime", "utc"}
_TIME |= {"datum", "zeit", "uhrzeit", "zeitstempel", "fecha", "hora", "heure"}
_PERIOD = {"day", "week", "month", "quarter", "year", "period"}
_STEP = {"ds", "step", "timestep", "time_step", "time_idx", "time_index", "period", "time", "timestamp"}
_END = {"end", "ende", "to", "bis", "until", "stop", "fin"}
_ID = {"id", "series", "item", "sku", "store", "shop", "station", "sensor", "site", "device", "meter"}
_ID |= {"symbol", "ticker", "variable", "product"}
_EVENT = {"order", "receipt", "transaction", "txn", "invoice", "ticket"}
_EVENT |= {"line", "event", "session", "booking"}
_OWNER = {"customer", "account", "serial", "user", "zip", "post", "postal", "stock"}
_NUMBER = {"no", "nr", "nbr", "num", "number", "code"}
_CODE = {"ean", "gtin", "upc", "barcode", "isbn", "mpan", "mprn", "imei", "zip", "zipcode", "postcode", "sku"}
_LEVEL = {
    "temp",
    "temperature",
    "humidity",
    "pressure",
    "speed",
    "level",
    "rate",
    "ratio",
    "percent",
    "state",
}
_LEVEL |= {"voltage", "kw", "mw", "cpu", "memory", "latency", "mean", "avg", "average"}
_COUNTER = {"index", "idx", "no", "nr", "row", "rownames", "id", "#", "unnamed: 0"}
_PARTS = {
    "year": ("year", "yr", "yyyy", "yy", "jahr", "fiscal_year", "fy"),
    "quarter": ("quarter", "qtr"),
    "month": ("month", "mo", "mon", "monat"),
    "week": ("week",),
    "day": ("day", "dy", "dd", "tag"),
    "doy": ("doy", "dayofyear", "day_of_year"),
    "hour": ("hour", "hr", "hh", "stunde", "hour_ending", "hour_of_day"),
    "minute": ("minute", "mi", "mn"),
    "second": ("second", "sec", "ss"),
}


@lru_cache(maxsize=4096)
def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())


def names_time(name: str) -> bool:
    """The name says time and nothing else, as `Date Time` does and `response_time` does not."""
    return bool(words := _words(name)) and set(words) <= _TIME


def mentions_time(name: str) -> bool:
    words = _words(name)
    stamped = len(words) == 2 and words[1] == "at"  # sold_at
    return (stamped or bool(set(words) & (_TIME | _PERIOD))) and "zone" not in words


def names_week(name: str) -> bool:
    return bool(
        re.search("week(?!day|end|ly)|woche|semaine|semana", name.lower())
        or {"wk", "kw", "cw", "yyyyww"} & set(_words(name))
    )


def names_month(name: str) -> bool:
    return bool(re.search(r"month|monat|mois|yyyy\W?mm", name.lower())) or name.lower() in ("mm", "mo", "mon")


def names_part_of_time(name: str) -> bool:
    """Whole numbers under this name count hours or the like, and do not name series."""
    counts = {"hour", "hr", "he", "minute", "interval", "slot", "block", "step", "lead", "horizon"}
    return mentions_time(name) or bool(counts & set(_words(name)))


def names_period(name: str) -> bool:
    return _words(name)[-1:] in (["period"], ["periode"], ["per"])


def names_step(name: str) -> bool:
    return name == "t" or "_".join(_words(name)) in _STEP


def names_end(name: str) -> bool:
    return bool(set(_words(name)) & _END)


def names_id(name: str) -> bool:
    words = _words(name)
    if words[-1:] == ["id"]:
        return True
    return bool(words) and words[0] in _ID and set(words[1:]) <= {"nbr", "no", "code", "name"}


def names_event(name: str) -> bool:
    """The column names the order or the receipt that a row belongs to."""
    words = _words(name)
    return bool(words) and words[0] in _EVENT and set(words[1:]) <= {"id", *_NUMBER}


def names_party(name: str) -> bool:
    """In a log, the column says whose row it is or which order's."""
    return name.lower() in _EVENT | _OWNER - {"stock"} | {"client", "member"}


def names_code(name: str) -> bool:
    """Digits under this name are a label, as under `store_id`, `invoice_no` and `ean`."""
    words = _words(name)
    if len(words) == 1:
        return words[0] in _CODE
    numbers_something = len(words) == 2 and words[0] in _EVENT | _ID | _OWNER and words[1] in _NUMBER
    return numbers_something or words[-1:] == ["id"]


def names_level(name: str) -> bool:
    """Values under this name are never added up over time, and a step with none is not zero."""
    return not _LEVEL.isdisjoint(_words(name)) or "°" in name


def is_unnamed(name: str) -> bool:
    return bool(re.fullmatch(rf"({UNNAMED}|Unnamed: )\d+", name))


def names_counter(name: str) -> bool:
    return name.lower().rstrip(".") in _COUNTER


def time_parts(names: list[str]) -> dict[str, str]:
    """The columns that hold a year, a month and so on, by part."""
    spelled = {"_".join(_words(name)): name for name in reversed(names) if len(name) < 16}
    parts = {
        part: next(spelled[word] for word in words if word in spelled)
        for part, words in _PARTS.items()
        if spelled.keys() & words
    }
    if "year" not in parts:
        return parts
    for name in names:  # the first MM is the month, and the next the minute
        if name.lower() == "mm" and "month" not in parts:
            parts["month"] = name
        elif name.lower() in ("mm", "min") and "hour" in parts:
            parts.setdefault("minute", name)
    return parts
