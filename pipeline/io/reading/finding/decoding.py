"""From a file's bytes to text."""

import charset_normalizer

from pipeline.errors import UserError

# A table has too few words to tell code pages apart. Offered all of them, the detector misreads most
# Western files and even some UTF-8, so any other code page has to be named.
_RECOGNISED = ["ascii", "utf_8", "utf_16", "utf_16_be", "utf_16_le", "utf_32", "cp1252"]


def as_utf8(data: bytes, label: str, encoding: str | None, notes: list[str]) -> bytes:
    """The text in UTF-8, with no byte-order mark. `encoding` is the one that the user named."""
    if encoding is None:
        match = charset_normalizer.from_bytes(
            data, cp_isolation=_RECOGNISED, preemptive_behaviour=False
        ).best()
        if match is None:
            raise UserError(
                f"{label} is not text in Unicode or cp1252. Give its encoding with --encoding, "
                "or give CSV, JSON, Excel, Parquet, npy or npz."
            )
        encoding = match.encoding
        if encoding == "cp1252":
            notes.append(
                "The text is not UTF-8 and was read as cp1252. If names look wrong, give --encoding."
            )
    if encoding == "ascii" and data.isascii():  # a large file is not copied
        return data
    try:
        return data.decode(encoding).replace("\ufeff", "").encode()
    except UnicodeError:
        raise UserError(f"{label} is not {encoding} text. Give its encoding with --encoding.") from None
