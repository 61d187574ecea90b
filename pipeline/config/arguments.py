"""Messages as the Python API words them: with its arguments in place of flags and keys of params.yaml."""

import re

from pipeline.config.source import ReadOptions

DATA = "the data"
"""What the API calls a dataset."""

_WORDS = "zero|missing|sum|mean|count|last|first|min|max|aligned|independent|none|file|D|NAME|SQL"
_OPTION = re.compile(
    rf"(?<![\w'-])--(?P<name>[a-z][a-z-]*[a-z])"
    rf"(?: (?P<value>'[^']*'|\d+:\d*|-?\d(?:[\w.+]*\d)?|(?:{_WORDS})\b|[.,](?= |$)|(?<=--id )\S+(?= gives|;)))?"
    rf"(?P<joined> (?=--))?"
)
_SWITCHES = {"dayfirst": "dayfirst=True", "monthfirst": "dayfirst=False", "across": "across=True"}
_KEYS = {
    r"^horizons(\.\d+)?\b": "horizon",
    rf"datasets\.{DATA}\.|\bvalidation\.(?=ranges)| in params\.yaml| or --table(?=\.)": "",
}


def in_arguments(text: str) -> str:
    """`give --frequency D --resample sum` becomes `give frequency="D", resample="sum"`."""
    for key, argument in _KEYS.items():
        text = re.sub(key, argument, text)
    return _OPTION.sub(_argument, text)


def _argument(option: re.Match[str]) -> str:
    name = option["name"].replace("-", "_")
    value = option["value"]
    if name not in (*_SWITCHES, *ReadOptions.model_fields):
        return option[0]
    if value is None:
        written = _SWITCHES.get(name, f"`{name}`")
    else:
        is_number = value[0] in "-0123456789" and ":" not in value
        is_literal = is_number or value.startswith("'") or value in ("NAME", "SQL")
        written = f"{name}={value}" if is_literal else f'{name}="{value}"'
    return written + (", " if option["joined"] else "")
