"""A model in one line of words."""

from pipeline.clock import Clock
from pipeline.errors import count, listing
from pipeline.forecasting.bundle import shares_by_model
from pipeline.forecasting.model import Model
from pipeline.forecasting.rows import BundleModel


def in_words(model: Model) -> str:
    """Such as "14 days ahead for 4 series; inputs price, holidays; lightgbm 70%, ets 30%; fitted up to 2024-08-23"."""
    unit = Clock.parse(model.frequency).unit
    ahead = f"{count(model.horizon, unit)} ahead"
    if not isinstance(model, BundleModel):
        return f"{ahead}; {model.model}"
    bundle, card = model.bundle, model.bundle.data
    inputs = [*card.roles.known, *card.roles.static]
    inputs += ["holidays"] * bool(card.roles.holidays or card.roles.holiday_column) + ["events"] * bool(
        card.events
    )
    shares = shares_by_model([member.spec for member in bundle.members], bundle.weights)
    end = card.trained_until[0]
    parts = [
        f"{ahead} for {count(len(card.targets), 'series')}",
        inputs and f"inputs {listing(inputs)}",
        listing(name if len(shares) == 1 else f"{name} {share:.0%}" for name, share in shares.items()),
        f"fitted up to {f'step {end}' if isinstance(end, int) else end.removesuffix('T00:00:00')}",
    ]
    return "; ".join(map(str, filter(None, parts)))
