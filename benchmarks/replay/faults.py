"""What can go wrong for one night, what it does to the project's files, and how it has to be told."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd

from pipeline.files import remove

FAILS = "the run fails"
TOLD_BY: dict[str, tuple[str, ...]] = {
    # In the run itself. `mishaps` brings about the first three, and the settings the others.
    "killed run": (),
    "full disk": (FAILS,),
    "crashed model": (FAILS,),
    "bad challenger": (),
    "promotion left off": ("behind", "hold"),
    # In the source.
    "source is gone": (FAILS,),
    "corrupt file": (FAILS,),
    "file cut early": (FAILS,),
    "file cut late": (),
    "file cut by shop": (FAILS,),
    "last days only": (FAILS,),
    "most shops gone": (FAILS,),
    "one shop gone": ("set aside",),
    "last day halved": ("set aside",),
    "last day a tenth": ("set aside",),
    "last day zero": ("set aside",),
    "last day 1,000 times": ("set aside",),
    "row dated ahead": ("set aside",),
    "stray id": ("plan",),
    "shop with no plan": ("plan",),
    # In the registry.
    "old forecast truncated": (),
    "index truncated": ("changed",),
    "foreign folder": (),
}
"""Each fault must fail the run, or raise one of these alerts. One with neither may be got over in silence."""
IN_THE_RUN = ("killed run", "full disk", "crashed model")
"""These need the runner and its processes."""
_FACTORS = {"last day halved": 0.5, "last day a tenth": 0.1, "last day zero": 0, "last day 1,000 times": 1000}


def write_source(
    folder: Path, sales: pd.DataFrame, plan: pd.DataFrame, fault: str | None, random: np.random.Generator
) -> None:
    """Write sales.csv and plan.csv, as the fault leaves them."""
    shop = random.choice(sales.loc[sales["day"] == sales["day"].max(), "shop"])
    planned = plan[plan["shop"] != shop] if fault == "shop with no plan" else plan
    planned.to_csv(folder / "plan.csv", index=False)
    if fault == "source is gone":
        remove(folder / "sales.csv")
        return
    text = _spoiled_rows(sales, shop, fault, random).to_csv(index=False).encode()
    (folder / "sales.csv").write_bytes(_spoiled_bytes(text, fault, random))


def _spoiled_rows(
    rows: pd.DataFrame, shop: str, fault: str | None, random: np.random.Generator
) -> pd.DataFrame:
    today = rows["day"].max()
    is_last, is_shop = rows["day"] == today, rows["shop"] == shop
    if fault in _FACTORS:
        return rows.assign(units=rows["units"].mask(is_last, rows["units"] * _FACTORS[fault]))
    match fault:
        case "last days only":
            return rows[rows["day"] > today - pd.Timedelta(days=5)]
        case "most shops gone":
            return rows[is_shop]
        case "one shop gone":
            return rows[~is_shop]
        case "file cut by shop":
            return rows.sort_values(["shop", "day"])[: int(0.45 * len(rows))]
        case "row dated ahead":
            wrong_day = today + pd.Timedelta(days=int(random.integers(5, 32)))
            return rows.assign(day=rows["day"].mask(is_last & is_shop, wrong_day))
        case "stray id":
            return pd.concat([rows, rows[is_last & is_shop].assign(shop="typo")])
    return rows


def _spoiled_bytes(text: bytes, fault: str | None, random: np.random.Generator) -> bytes:
    match fault:
        case "corrupt file":
            return text[:300] + random.bytes(10_000)
        case "file cut early":
            return text[: int(len(text) * random.uniform(0, 0.75))]
        case "file cut late":
            return text[: int(len(text) * random.uniform(0.85, 1))]
    return text


def damage_registry(folder: Path, fault: str | None, random: np.random.Generator) -> None:
    """`folder` has one horizon's versions. A file stays truncated until the product mends or prunes it."""
    remove(copy := folder.with_suffix(".bak"))
    if fault == "foreign folder":
        shutil.copytree(folder, copy)
    elif fault in ("old forecast truncated", "index truncated"):
        files = (
            [folder / "index.json"] if fault == "index truncated" else sorted(folder.glob("issued/*"))[-7:]
        )
        file = files[random.integers(len(files))]
        file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])
