"""Each variant of the recipe beside the default, with and without the pretrained model.

    python -m benchmarks.ablation [--only VARIANT ...] [--seeds 3] [--develop] [--by-case] [--page docs/results.md]

Fitted members are kept in --folder, so an interrupted run goes on. Empty it after changing a model's code.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.ablation.running import errors_of
from benchmarks.ablation.suite import CONFIRM, DEVELOP
from benchmarks.ablation.variants import DEFAULT, VARIANTS, Variant
from benchmarks.pages import publish, table


def measure(variant: Variant, cases: list[str], seeds: int, folder: Path) -> np.ndarray:
    """(with and without the pretrained model, seeds, cases, measures)."""
    return np.array(
        [
            [
                [errors_of(case, seed, variant, pretrained, folder) for case in cases]
                for seed in range(1, seeds + 1)
            ]
            for pretrained in (True, False)
        ]
    )


def change(ours: np.ndarray, theirs: np.ndarray) -> str:
    """Of point and quantile loss (..., measures): the geometric mean of the ratios, in percent."""
    ratios = np.log(ours[..., :2] / theirs[..., :2]).reshape(-1, 2).mean(0)
    return " / ".join(f"{100 * np.expm1(ratio):+z.1f}" for ratio in ratios)


def rows(arguments: argparse.Namespace, halves: dict[str, list[str]]) -> Iterator[list[str]]:
    cases = [case for own in halves.values() for case in own]
    columns = [(side, np.isin(cases, own)) for side in (0, 1) for own in halves.values()]
    default = measure(DEFAULT, cases, arguments.seeds, arguments.folder)
    if arguments.seeds > 1:
        spreads = [100 * np.log(default[side][:, own, :2]).mean(1).std(0, ddof=1) for side, own in columns]
        yield [
            "seed noise (standard deviation)",
            *(f"{point:.1f} / {quantile:.1f}" for point, quantile in spreads),
        ]
    yield [
        "the default: in the 80% band",
        *(f"{default[side][:, own, 2].mean():.0%}" for side, own in columns),
    ]
    yield [
        "the default, over itself without",
        *(change(*default[:, :, own]) if not side else "" for side, own in columns),
    ]
    for variant in VARIANTS:
        if arguments.only is not None and variant.name not in arguments.only:
            continue
        # A variant that refits the step models costs minutes a seed.
        seeds = 1 if "lightgbm" in variant.members else arguments.seeds
        found, base = measure(variant, cases, seeds, arguments.folder), default[:, :seeds]
        yield [variant.name, *(change(found[side][:, own], base[side][:, own]) for side, own in columns)]
        for i, case in enumerate(cases) if arguments.by_case else ():
            yield [
                f"... {case}",
                *(change(found[side, :, i], base[side, :, i]) * bool(own[i]) for side, own in columns),
            ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--only", nargs="*", choices=[variant.name for variant in VARIANTS], metavar="VARIANT"
    )
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--develop", action="store_true", help="leave out the cases that only confirm")
    parser.add_argument("--by-case", action="store_true")
    parser.add_argument("--folder", type=Path, default=Path(".nightcast/ablation"))
    parser.add_argument("--page", type=Path, help="a page of the manual to bring up to date")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    halves = {"develop": list(DEVELOP)} | ({} if arguments.develop else {"confirm": list(CONFIRM)})
    header = [
        "point / quantile loss, %",
        *(f"{half}, {side}" for side in ("with", "without") for half in halves),
    ]
    publish(table(header, rows(arguments, halves)), "ablation", arguments.page)


if __name__ == "__main__":
    main()
