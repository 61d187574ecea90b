"""The parts of the speed benchmarks that need no clock."""

import yaml

from benchmarks import speed, training
from benchmarks.pages import publish, table
from benchmarks.results.__main__ import BESIDE
from benchmarks.stepping import Case


def test_a_benchmark_replaces_its_own_part_of_a_page(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("before\n<!-- a -->\nold\n<!-- end of a -->\nafter\n")
    publish(table(["x", "y"], [["1", "2"]]), "a", page)
    rows = "| x | y |\n| --- | ---: |\n| 1 | 2 |\n"
    assert page.read_text() == f"before\n<!-- a -->\n{rows}<!-- end of a -->\nafter\n"


def test_the_manual_has_a_place_for_each_benchmark(request):
    page = (request.config.rootpath / "docs" / "speed.md").read_text()
    for name in (speed.__name__, training.__name__):
        assert f"<!-- {name} -->\n" in page and f"<!-- end of {name} -->\n" in page


def test_a_steps_memory_counts_the_weights_their_gradients_and_adams_moments():
    runner = Case("dlinear", variables=1, batch=1).ours(bf16=False)
    runner.train()
    weights = 2 * (96 * 96 + 96) * 4
    assert 4 * weights <= runner.peak_bytes() < 6 * weights


def test_the_manual_has_a_place_for_each_run_of_the_papers_splits(request):
    root = request.config.rootpath
    page = (root / "docs" / "results.md").read_text()
    runs = yaml.safe_load((root / "benchmarks/results/datasets.yaml").read_text())
    assert {*BESIDE, *BESIDE.values()} <= set(runs)
    for name in set(runs) - set(BESIDE.values()):
        assert f"<!-- split {name} -->\n" in page and f"<!-- end of split {name} -->\n" in page
