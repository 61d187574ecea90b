"""Folders such as `site=north/date=2024-01-31/`, as Spark, Hive and pyarrow write them."""

from dataclasses import replace

import pyarrow as pa

from pipeline.io.reading.sheet import Sheet


def with_partition_keys(sheet: Sheet, folders: list[str]) -> Sheet:
    """The sheet with a column for each key in the names of its file's folders, unless it has that column already."""
    if not folders:
        return sheet
    import pyarrow.dataset as ds

    names = dict.fromkeys(folder.partition("=")[0] for folder in folders)
    # As text, a key such as `01` keeps its zero.
    partitioning = ds.HivePartitioning(
        pa.schema((name, pa.string()) for name in names if name not in sheet.names)
    )
    keys = ds.get_partition_keys(partitioning.parse("/".join([*folders, ""])))
    cells = sheet.cells
    for name in partitioning.schema.names:
        cells = cells.append_column(name, pa.repeat(pa.scalar(keys.get(name), pa.string()), len(sheet)))
    return replace(sheet.with_cells(cells), key_columns=tuple(partitioning.schema.names))
