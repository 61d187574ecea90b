"""The stages and their order, as DVC gives them, so that nothing holds a second copy of the pipeline."""

import re
from dataclasses import dataclass, replace
from typing import Any

from pipeline.config.models import facts_of
from pipeline.files import read_json
from pipeline.project import Project


@dataclass(frozen=True)
class Stage:
    """A DVC stage; or all of a dataset's train stages that have nothing to train, taken as one."""

    name: str
    kind: str
    targets: tuple[str, ...]
    dataset: str | None = None
    model: str | None = None
    upstream: frozenset[str] = frozenset()
    gpu: int | None = None
    """The GPU that a model's `device` names."""
    is_pretrained: bool = False


PLAN = Stage("plan", "plan", ("plan",))


def stages_of(project: Project, nodes: list[dict[str, Any]]) -> list[Stage]:
    """Every stage but `plan`, which must have run, each after those it depends on."""
    ours = [node for node in nodes if node["ours"] and node["name"] != PLAN.name]
    stages = {node["name"]: _describe(project, node) for node in ours}
    merged: dict[str, Stage] = {}
    for node in ours:
        stage = stages[node["name"]]
        upstream = frozenset(stages[before].name for before in node["upstream"] if before in stages)
        earlier = merged[stage.name].targets if stage.name in merged else ()
        merged[stage.name] = replace(stage, targets=earlier + stage.targets, upstream=upstream)
    return list(merged.values())


def _describe(project: Project, node: dict[str, Any]) -> Stage:
    name = node["name"]
    kind, *words = node["command"].partition(" -m pipeline.stages ")[2].split()
    if kind != "train":
        return Stage(name, kind, (name,), None if kind == "report" else words[0])
    dataset, model = words[:2]
    plan = read_json(project.spec(dataset, f"models/{model}"))
    if "guests" in plan:
        return Stage(name, kind, (name,), dataset, model)
    if not plan["runs"]:
        return Stage(f"unlisted@{dataset}", "unlisted", (name,), dataset)
    spec = next(iter(plan["runs"].values()))
    device = (spec.get("training") or {}).get("device", "")
    numbered = re.fullmatch(r"cuda:(\d+)", device)
    gpu = int(numbered[1]) if numbered else None
    return Stage(
        name,
        kind,
        (name,),
        dataset,
        model,
        gpu=gpu,
        is_pretrained=facts_of(spec["architecture"]).is_pretrained,
    )
