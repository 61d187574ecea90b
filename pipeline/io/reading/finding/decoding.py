"""From a file's bytes to text."""

from charset_normalizer import from_bytes

from pipeline.errors import UserError
from pipeline.io.reading.sheet import Notes

# A table has too few words to tell code pages apart. Offered all of them, the detector misreads most
# Western files and even some UTF-8, so any other code page has to be named.
_RECOGNISED = ["ascii", "utf_8", "utf_16", "utf_16_be", "utf_16_le", "utf_32", "cp1252"]


def as_utf8(data: bytes, label: str, encoding: str | None, notes: Notes) -> bytes:
    """The text in UTF-8, with no byte-order mark. `encoding` is the one that the user named."""
    if encoding is None:
        # The default threshold takes a column of amounts such as `12,50 €` for noise.
        match = from_bytes(data, cp_isolation=_RECOGNISED, threshold=0.5, preemptive_behaviour=False).best()
        encoding = match.encoding if match else "utf-8"
        if encoding == "ascii":
            return data
        if encoding == "cp1252":
            notes.add("The text is not UTF-8 and was read as cp1252. If names look wrong, give --encoding.")
    try:
        return data.decode(encoding).replace("\ufeff", "").encode()
    except UnicodeError:
        raise UserError(f"{label} is not {encoding} text. Give its encoding with --encoding.") from None
