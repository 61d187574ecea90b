"""Replay nights of growing daily sales with seeded faults. The exit code is 1 if any is mishandled.

python -m benchmarks.replay FOLDER
python -m benchmarks.replay FOLDER --quick
python -m benchmarks.replay FOLDER --nights 30 --flow
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

from benchmarks.replay.faults import IN_THE_RUN, TOLD_BY
from benchmarks.replay.nights import replay, through_flow, through_runner
from benchmarks.replay.story import SPARE_NIGHTS, Story
from benchmarks.replay.verdict import EARLY, broken_promises, figures

# More than the 14 runs of each name that retention keeps.
_TRACKED_NIGHTS = 20


def main() -> int:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.replay", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="where to make the project")
    parser.add_argument("--nights", type=int, default=365)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--flow", action="store_true", help="run each night as Prefect's `retrain`")
    parser.add_argument(
        "--quick",
        action="store_true",
        help="run all nights in this process but those with a fault of the run itself, and track none",
    )
    parser.add_argument(
        "--light",
        action="store_true",
        help="as --quick, with no fault of the run itself and no model but ets",
    )
    arguments = parser.parse_args()
    arguments.quick |= arguments.light
    if arguments.nights < (least := len(TOLD_BY) + SPARE_NIGHTS):
        parser.error(f"the faults need at least {least} nights.")

    def tracked(night: int) -> bool:
        """W&B's client costs as much as the rest of a night, so it records those before the two sizes."""
        ends = () if arguments.quick else (EARLY, arguments.nights)
        return any(0 <= end - night < _TRACKED_NIGHTS for end in ends)

    kinds = [kind for kind in TOLD_BY if not (arguments.light and kind in IN_THE_RUN)]
    story = Story.drawn(arguments.nights, arguments.seed, kinds)
    if arguments.light:
        story = replace(story, models=("ets",))
    nights = []
    run = through_flow if arguments.flow else through_runner
    for night in replay(arguments.folder, story, arguments.seed, run, tracked, arguments.quick):
        nights.append(night)
        print("clean" if story.is_clean(night.number) else "     ", night, flush=True)
    print(*figures(nights, story), sep="\n")
    for promise in (broken := broken_promises(nights, story)):
        print(f"Not true: {promise}.")
    return int(bool(broken))


if __name__ == "__main__":
    sys.exit(main())
