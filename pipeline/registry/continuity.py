"""What the version in production settles about later nights' data, so that what is published keeps its shape."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.config.dataset import Dataset
from pipeline.data.panel import Panel
from pipeline.errors import NightcastError, listing
from pipeline.notices import Notice
from pipeline.registry.store import PRODUCTION, all_versions


def without_new_columns(source: Panel, settings: Dataset, registry: Path, dataset: str) -> Panel:
    """A dataset that names no `targets` keeps those of its version in production.

    Otherwise a new column of numbers would be forecast too, and would turn each id `a` into `a/units`.
    """
    measured = [column for column in dict.fromkeys(source.columns) if column not in settings.inputs]
    if settings.targets or settings.source.columns or len(measured) < 2:
        return source
    roles = _production_card(registry, dataset).get("roles")
    # In a wide table of several columns, a new one is a new series.
    if not roles or not (roles["long"] or len(roles["measured"]) == 1):
        return source
    seen = {*roles["measured"], *roles["known"], *roles["static"], roles["holiday_column"]}
    new = [column for column in measured if column not in seen]
    if not new or not set(roles["measured"]) <= set(measured):
        return source
    kept = source.select(np.flatnonzero(~np.isin(source.columns, new)))
    if kept.id_columns and len(set(kept.columns)) == 1:
        kept = replace(kept, names=[series_id for series_id, _ in kept.parts])
    text = (
        f"The source has gained {listing(map(repr, new))}, which is ignored, so that the forecast keeps its ids. "
        f"To use it, set datasets.{dataset}.targets: a column that is no target is then a past input."
    )
    return kept.with_notices(Notice.warning(text))


def likes_not_in_production(settings: Dataset, registry: Path, dataset: str) -> dict[str, str]:
    if not settings.like:
        return {}
    served = _production_card(registry, dataset).get("like", {})
    return {new: old for new, old in settings.like.items() if served.get(new) != old}


def _production_card(registry: Path, dataset: str) -> dict[str, Any]:
    """The description of the data of a version in production; empty if none can be read."""
    for store in all_versions(registry, dataset):
        with suppress(NightcastError, OSError):
            if version := store.read().aliases.get(PRODUCTION):
                from pipeline.migrations.bundles import upgraded

                return upgraded(store.path(version))[0]["data"]
    return {}
