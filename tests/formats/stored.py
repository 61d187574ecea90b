"""Where the fixtures are."""

from pathlib import Path

from pipeline.io.reading import to_frame
from pipeline.migrations.tables import load_panel

HERE = Path(__file__).parent


def stored_rows(project, dataset):
    """The rows that a project of the first or second release had read."""
    return to_frame(load_panel(project / f"{dataset}.parquet"))


def width_ratios(stored, forecast):
    """How wide each band is now, over how wide it was."""

    def widths(rows):
        return rows[["hi_80", "hi_95"]].to_numpy() - rows[["lo_80", "lo_95"]].to_numpy()

    return widths(forecast) / widths(stored)
