"""The same recipe on newer rows, with no contest."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pipeline.data.card import DataCard
from pipeline.data.task import Task
from pipeline.errors import NightcastError, UserError, listing
from pipeline.forecasting.bundle import Bundle
from pipeline.notices import Notice, tell
from pipeline.predictors.base import Job, Predictor, Unsuited
from pipeline.training.observer import Diverged


def updated(bundle: Bundle, task: Task) -> Bundle:
    """With each member refitted on the task's rows. The weights and the bands stay, since nothing is scored anew."""
    _require_whole_table(bundle.data, task)
    members = [_refitted(member, task) if member.learns else member for member in bundle.members]
    bundle = replace(bundle, members=members, data=task.card)
    panel = task.cleaned
    latest = panel.latest(np.flatnonzero(panel.is_target & (panel.last >= 0)))
    if not np.isfinite(bundle.predict(panel, latest).mean).all():
        raise NightcastError(
            "the refitted model's forecast is not finite, so the old one stays. Check the newest rows."
        )
    return bundle


def _refitted(member: Predictor, task: Task) -> Predictor:
    try:
        return member.refit(task.cleaned, Job(seconds=task.seconds_for_a_model))
    except (Diverged, Unsuited) as reason:
        tell(Notice.warning(f"{member.spec.model} stays as it was, since {reason}"))
        return member


def _require_whole_table(before: DataCard, task: Task) -> None:
    """Most models are fitted anew, so rows that stand in for the old ones have to hold those too."""
    if missing := set(before.roles.measured) - set(task.card.roles.measured):
        raise UserError(f"the rows lack {listing(sorted(missing))}. For other columns, call fit.")
    (trained_until,) = before.trained_until
    if isinstance(trained_until, int):  # rows with no dates may be counted from anywhere
        return
    panel = task.panel
    trained = pd.Timestamp(trained_until)
    if pd.Timestamp(panel.label(panel.rows - 1)) < trained:
        raise UserError(
            f"the model has learned up to {trained_until}, and these rows end before that. Call fit."
        )
    if min(timeline[0] for timeline in panel.timelines) > trained:
        raise UserError(f"these rows all lie after {trained_until}. Pass the earlier ones with them.")
