"""Text in any common encoding, as UTF-8."""

import codecs

from pipeline.errors import UserError
from pipeline.io.reading.finding.code_pages import likeliest_pages

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def as_utf8(data: bytes, label: str, encoding: str | None, notes: list[str]) -> bytes:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding) or _unmarked(
        data, label, notes
    )
    if encoding != "utf-8" or not data.isascii():
        try:
            data = data.decode(encoding).replace("\ufeff", "").encode()
        except UnicodeError:
            raise UserError(f"{label} is not {encoding} text. Give its encoding with --encoding.") from None
    if b"\0" in data[:4096]:
        raise UserError(f"{label} has bytes that are not text. Give CSV, JSON, Excel, Parquet, npy or npz.")
    return data.rstrip(b"\0\x1a")


def _unmarked(data: bytes, label: str, notes: list[str]) -> str:
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    if data.isascii() or _decodes(data, "utf-8"):
        return "utf-8"
    text = data.decode(errors="replace")
    if len(text) - len(text.encode("ascii", "ignore")) > 20 * text.count("\ufffd"):
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise UserError(
            f"{label}, line {line} has a byte that does not belong in UTF-8 text. Mend that line."
        )
    encoding = next(page for page in (*likeliest_pages(data), "cp1252", "latin-1") if _decodes(data, page))
    notes.append(f"The text is not UTF-8 and was read as {encoding}. If names look wrong, give --encoding.")
    return encoding


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True
