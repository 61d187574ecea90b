"""`Codings.matrix` for one window, in operations that ONNX has."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torch.nn import functional

from pipeline.clock.holidays import holiday_columns
from pipeline.clock.opening import DAY
from pipeline.data.coding import LIMIT, MOST_FLAGS, Coding
from pipeline.data.panel import Input
from pipeline.serving.export.layout import ExportLayout


def carried(cells: Tensor) -> Tensor:
    """(T, ...): each gap holds the last value before it. Each round doubles how far back that may lie."""
    for power in range((len(cells) - 1).bit_length()):
        reach = 2**power
        cells = torch.where(cells.isnan(), torch.cat([cells[:reach], cells[:-reach]]), cells)
    return cells


class Inputs(nn.Module):
    """From known, static and past inputs in the user's units, and the clock, to what `WithInputs` reads."""

    owners: Tensor
    sources: Tensor
    holidays: Tensor

    def __init__(self, layout: ExportLayout, groups: int) -> None:
        super().__init__()
        self.codings = layout.codings
        panel = layout.panel
        past = layout.codings.past
        owners = np.array([0])
        sources = np.arange(len(past))[:, None] + 1
        if layout.predictor.together:
            owners = layout.series.searchsorted(panel.series[layout.variables[:groups]])
            places = pd.Index(layout.variables)
            sources = np.array(
                [places.get_indexer(panel.column(coding.name)[layout.series]) for coding in past]
            )
        self.series = int(owners.max()) + 1
        self.steps = layout.rows + panel.horizon
        # By group, its series. By past input and series, its column of `history`, or -1.
        self.register_buffer("owners", torch.tensor(owners))
        self.register_buffer("sources", torch.tensor(sources))
        if self.codings.holidays:
            self.first_day = int(layout.holiday_days.asi8[0] // DAY)
            self.register_buffer("holidays", torch.tensor(_holiday_table(layout)))

    def forward(self, given: dict[str, Tensor]) -> Tensor:
        """(T, G (K + P)), over the history and the horizon."""
        codings = self.codings
        cells = [(coding, _coded(coding, given["known"][..., i])) for i, coding in enumerate(codings.known)]
        cells += [
            (coding, _coded(coding, given["static"][..., i])) for i, coding in enumerate(codings.static)
        ]
        if codings.holidays:
            days = (given["time"] // DAY - self.first_day).clamp(0, self.holidays.shape[1] - 1)
            regions = given.get("region", torch.zeros(1, dtype=torch.int64))
            cells += zip(codings.holidays, self.holidays[:, days][regions].permute(2, 1, 0), strict=True)
        history = given["history"]
        padded = functional.pad(history, (0, 1, 0, self.steps - len(history)), value=torch.nan)
        cells += [
            (coding, carried(_coded(coding, padded[:, self.sources[i]])))
            for i, coding in enumerate(codings.past)
        ]
        parts = [
            values[..., None]
            if coding.labels is None
            else (values[..., None] == torch.arange(len(coding.labels[:MOST_FLAGS])).float()).float()
            for coding, values in cells
            if coding.labels != []
        ]
        matrix = torch.cat([part.expand(self.steps, self.series, -1) for part in parts], -1)[:, self.owners]
        return torch.where(matrix.isnan(), 0, matrix).clamp(-LIMIT, LIMIT).flatten(1)

    def covers(self, times: Tensor) -> Tensor:
        """Whether the holidays of all these times are in the table."""
        days = times // DAY - self.first_day
        return ((days < 0) | (days >= self.holidays.shape[1])).sum() == 0


def _coded(coding: Coding, values: Tensor) -> Tensor:
    if coding.labels is not None:
        return values.float()
    floor, centre, spread = torch.tensor(
        [coding.floor or 0, coding.centre, coding.spread], dtype=values.dtype
    )
    values = torch.where(values < floor, floor, values).log() if coding.floor else values
    return ((values - centre) / spread).float()


def _holiday_table(layout: ExportLayout) -> np.ndarray:
    """(regions + 1, days, inputs): the coded holiday inputs of a step that starts on each day. The last has none."""
    named = layout.regions.labels or [] if layout.regions else [layout.card.roles.holidays]
    regions = [*named, None]
    timelines: list[pd.Index] = [layout.holiday_days] * len(regions)
    columns = holiday_columns(layout.panel.clock, timelines, regions, layout.card.roles.holiday_inputs)
    coded = [
        coding.apply(Input(*column), column.values)
        for coding, column in zip(layout.codings.holidays, columns, strict=True)
    ]
    return np.stack(coded, -1)
