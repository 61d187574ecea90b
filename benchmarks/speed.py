"""Times every network beside its plain formulation, and TimeMixer beside neuralforecast's.

Run `python -m benchmarks.speed [--output docs/speed.md]` in the repository, on an idle machine.
"""

import argparse
import importlib.metadata
import importlib.util
from collections.abc import Iterable, Iterator
from pathlib import Path

import torch
from ruamel.yaml import YAML

from benchmarks.machine import processor
from benchmarks.plain import PLAIN
from benchmarks.stepping import Case, Runner, product_rate, seconds_in_turn
from pipeline.models import NETWORKS

SIZES = ((7, 32), (321, 8))
"""Variables and batch size."""
PAPER = Path(__file__).parents[1] / "pipeline" / "config" / "presets" / "paper.yaml"
Row = list[str]

METHOD = """\
# Speed

Measured on {processor} ({bf16} bfloat16), one thread, torch {torch}. CUDA and MPS were not run.

```console
$ pip install -r benchmarks/requirements.txt   # in an environment of its own
$ python -m benchmarks.speed --output docs/speed.md
```

A step is the forward pass, the loss, the backward pass and fused Adam, on random windows with lookback 96 and
horizon 96. The contenders run in turn in one process, and each time is the median processor time of at least
3 rounds. All use torch's fused Adam kernel: the others through `torch.optim.Adam`, ours through the pipeline's
[`AdamW`](../pipeline/training/adam.py), which makes the same updates with less bookkeeping.

On a CPU the trainer [records](../pipeline/training/replay.py) a step whose tensors take under 96 MB, and from then on
repeats its operations without the model's Python, autograd or allocation. A recording is used only after it has matched
an ordinary step to the last bit, so it changes no result. It costs a few steps' time once, which the tables leave out.

| column | meaning |
| --- | --- |
| plain | The same network and weights in stock float32 operations: [`benchmarks/plain`](../benchmarks/plain). The tests require equal values and gradients. |
| ours | Training as the pipeline does it: under bfloat16 autocast where the processor has it and the network gains from it. |
| ratio | The other's time divided by ours. A ratio below the target is marked *short*. |
| float32 ratio | The same with ours in float32, as on a processor without bfloat16. |
| untaped ratio | The ratio with no recording, so that both sides run through autograd. |
| forecast | One batch without gradients, always in float32. |
| memory | The peak of all tensors in a step, with the weights, Adam's state and any recording. |
| product rate | Our matrix-product operations a second, as a share of a 1024-square product in the same precision: {rates}. |
"""  # noqa: E501


class Bench:
    """The measurements, as rows of a table."""

    def __init__(self, names: list[str], budget: float) -> None:
        self.names, self.budget = names, budget
        self.bf16 = torch.cpu._is_avx512_bf16_supported()
        self.rates = {False: product_rate(torch.float32)}
        if self.bf16:
            self.rates[True] = product_rate(torch.bfloat16)

    def compare(self, case: Case, other: Runner, target: float) -> Row:
        tuned, exact, eager = case.ours(self.bf16), case.ours(bf16=False), case.ours(self.bf16)
        eager.replay.possible = False
        steps = [runner.train for runner in (other, tuned, exact, eager)]
        theirs, ours, float32, untaped = seconds_in_turn(steps, self.budget)
        their_forecast, forecast = seconds_in_turn([other.forecast, exact.forecast], self.budget / 4)
        return [
            f"`{case.name}`",
            f"{case.variables} x {case.batch}",
            f"{theirs * 1e3:.1f}",
            f"{ours * 1e3:.1f}",
            f"{theirs / ours:.2f}" + (" *short*" if theirs / ours < target else ""),
            f"{theirs / float32:.2f}",
            f"{theirs / untaped:.2f}",
            f"{their_forecast * 1e3:.1f} / {forecast * 1e3:.1f}",
            f"{other.peak_bytes() / 1e6:.0f} / {tuned.peak_bytes() / 1e6:.0f}",
            f"{tuned.operations() / ours / self.rates[tuned.bf16]:.0%}",
        ]

    def against_neuralforecast(self) -> Iterator[Row]:
        for variables, batch in (*SIZES[:1], (7, 128), *SIZES[1:]):
            case = Case("timemixer", variables, batch, {"calendar": False})
            yield self.compare(case, case.neuralforecast(), target=2)

    def default_settings(self) -> Iterator[Row]:
        for variables, batch in SIZES:
            for name in self.names:
                case = Case(name, variables, batch)
                yield self.compare(case, case.plain(), target=1.5)

    def paper_settings(self) -> Iterator[Row]:
        presets = YAML(typ="safe").load(PAPER)
        for name in self.names:
            preset = {**presets[name]["all"], **presets[name].get("ETTh1", {})}
            if "batch_size" not in preset:  # It has no published run.
                continue
            settings = {key: preset[key] for key in NETWORKS[name].Config.model_fields if key in preset}
            case = Case(name, 7, preset["batch_size"], settings)
            yield self.compare(case, case.plain(), target=1.5)

    def growth(self) -> Iterator[Row]:
        for name in self.names:
            few, many, traffic = (Case(name, variables, 4).ours(self.bf16) for variables in (100, 1000, 862))
            short, long = seconds_in_turn([few.train, many.train], self.budget)
            small, large = few.peak_bytes(taped=False), many.peak_bytes(taped=False)
            yield [
                f"`{name}`",
                f"{short * 1e3:.1f} / {long * 1e3:.1f}",
                f"{long / short:.1f}",
                f"{small / 1e6:.0f} / {large / 1e6:.0f}",
                f"{large / small:.1f}",
                f"{traffic.peak_bytes() / 1e6:.0f}",
            ]


def table(header: Row, rows: Iterable[Row]) -> Iterator[str]:
    yield f"| {' | '.join(header)} |"
    yield "| --- |" + " ---: |" * (len(header) - 1)
    for row in rows:
        yield f"| {' | '.join(row)} |"


def comparison(other: str, rows: Iterable[Row]) -> Iterator[str]:
    header = ["network", "variables x batch", f"{other}, ms", "ours, ms"]
    ratios = ["ratio", "float32 ratio", "untaped ratio"]
    pairs = [f"forecast, ms ({other} / ours)", f"memory, MB ({other} / ours)"]
    return table([*header, *ratios, *pairs, "product rate"], rows)


def page(bench: Bench) -> Iterator[str]:
    """The lines of the report, each as soon as it is measured."""
    rates = (
        f"{rate / 1e9:.0f} GFLOP/s in {'bfloat16' if b else 'float32'}" for b, rate in bench.rates.items()
    )
    bf16 = "with" if bench.bf16 else "without"
    yield METHOD.format(processor=processor(), bf16=bf16, torch=torch.__version__, rates=", ".join(rates))

    if "timemixer" in bench.names:
        yield "## TimeMixer beside neuralforecast's\n"
        if importlib.util.find_spec("neuralforecast"):
            yield (
                f"neuralforecast {importlib.metadata.version('neuralforecast')} in float32, its network alone. "
                "Both have width 16, feed-forward 32, 2 blocks, 3 halvings, separate variables and no "
                "calendar features. The target is 2.\n"
            )
            yield from comparison("theirs", bench.against_neuralforecast())
        else:
            yield "Not run: neuralforecast is not installed."
    yield "\n## Default settings beside the plain formulation\n\nThe target is 1.5.\n"
    yield from comparison("plain", bench.default_settings())
    yield "\n## Published ETTh1 settings beside the plain formulation\n\nThe target is 1.5.\n"
    yield from comparison("plain", bench.paper_settings())
    yield (
        "\n## From 100 to 1,000 variables\n\nDefault settings, batch 4. The target for TimesMR, TimeMixer and "
        "TimePro is at most 12-fold growth. Networks that attend over variables are quadratic. The growth of "
        "memory leaves out recordings, which would add to the small steps alone.\n"
    )
    header = ["network", "step, ms", "growth", "memory, MB", "growth", "memory at 862 variables, MB"]
    yield from table(header, bench.growth())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=list(PLAIN), default=list(PLAIN), metavar="NAME")
    parser.add_argument("--seconds", type=float, default=1.5, help="least time spent on a row's steps")
    parser.add_argument("--output", type=Path, help="also write the report to this Markdown file")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    lines = []
    for line in page(Bench(arguments.models, arguments.seconds)):
        print(line, flush=True)
        lines.append(line)
    if arguments.output:
        arguments.output.write_text("\n".join(lines) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
