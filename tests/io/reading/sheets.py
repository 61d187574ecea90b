"""Panels written as planners and publishers lay them out. A panel is a frame with a column for each series."""

import io
import zipfile

import numpy as np
import pandas as pd


def panel(series=4, periods=24, frequency="MS", start="2022-01-01", seed=0):
    values = np.random.default_rng(seed).integers(20, 900, (periods, series)).astype(float)
    times = pd.date_range(start, periods=periods, freq=frequency, unit="us")
    return pd.DataFrame(values, times, [f"item {i + 1}" for i in range(series)])


def across(frame, pattern="%b %Y"):
    """A row for each series, under a header of periods."""
    return [["Product", *frame.index.strftime(pattern)], *([name, *frame[name]] for name in frame)]


def with_total_column(rows, name="Total"):
    return [[*rows[0], name], *([*row, np.nansum(row[1:])] for row in rows[1:])]


def total_of(rows, name="Total"):
    return [name, *np.nansum([row[1:] for row in rows], axis=0)]


def with_subtotal_columns(rows, frame, pattern="Total {}"):
    """A column after each year."""
    result = [row[:1] for row in rows]
    for year in frame.index.year.unique():
        places = 1 + np.flatnonzero(frame.index.year == year)
        for number, row in enumerate(rows):
            cells = [row[place] for place in places]
            result[number] += [*cells, np.nansum(cells) if number else pattern.format(year)]
    return result


def with_flags(rows):
    """A column with no name after each value."""
    return [
        [
            row[0],
            *(
                part
                for i, cell in enumerate(row[1:])
                for part in (cell, "e" * (number and (i + number) % 3 == 0))
            ),
        ]
        for number, row in enumerate(rows)
    ]


def with_codes(rows):
    return [[400 + number if number else "Code", *row] for number, row in enumerate(rows)]


def groups(frames, compact):
    """Each group's label once: on a row of sums above it, or beside its first row with the sums below."""
    for label, frame in frames:
        rows = [list(row) for row in frame.itertuples()]
        if compact:
            yield from [[label, *frame.sum()], *rows]
        else:
            yield from (["" if i else label, *row] for i, row in enumerate(rows))
            yield [f"{label} Total", "", *frame.sum()]


def as_csv(rows, separator=","):
    def text(cell):
        return "" if pd.isna(cell) else f"{cell:.12g}" if isinstance(cell, float) else str(cell)

    return "".join(separator.join(map(text, row)) + "\n" for row in rows)


def as_workbook(**sheets):
    with pd.ExcelWriter(buffer := io.BytesIO()) as book:
        for name, rows in sheets.items():
            width = max(map(len, rows))
            cells = pd.DataFrame([[*row, *[None] * width][:width] for row in rows])
            cells.to_excel(book, sheet_name=name, header=False, index=False)
    return buffer.getvalue()


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()
