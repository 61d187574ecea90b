"""Which of a project's models need pretrained weights, and whether this machine has them. Nothing is downloaded."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from pipeline.config.params import ENSEMBLE, Params, listed_models, load_params
from pipeline.config.training import RunSpec
from pipeline.errors import NightcastError
from pipeline.files import read_json
from pipeline.forecasting.manifest import MANIFEST
from pipeline.predictors.pretrained import checkpoints
from pipeline.project import Project
from pipeline.registry.store import PRODUCTION, ModelVersions

ARCHITECTURE = "chronos"


def is_pretrained(project: Project, dataset: str, model: str) -> bool:
    """By the plan of the run that is under way."""
    runs = read_json(project.spec(dataset, f"models/{model}"))["runs"]
    return any(run["architecture"] == ARCHITECTURE for run in runs.values())


def diagnose(project: Project) -> list[tuple[bool, str]]:
    """Weights that are yet to be downloaded are a fault only if a version in production needs them."""
    try:
        params = load_params(project.params)
        wanted = dict.fromkeys(_wanted(params))
    except NightcastError:
        return [(True, "Not checked until params.yaml is mended.")]
    findings = [_availability(name, revision) for name, revision in wanted]
    for name, dataset in params.datasets.items():
        for horizon in dataset.horizons:
            findings += _faults_in_production(ModelVersions(project.registry, name, horizon))
    return findings or [(True, "No model needs any.")]


def _wanted(params: Params) -> Iterator[tuple[str, str | None]]:
    """The checkpoint and the revision of each pretrained model that competes."""
    from pipeline.predictors.specs import resolve

    for name, dataset in params.datasets.items():
        for model in listed_models(params, name):
            for spec in () if model == ENSEMBLE else resolve(params, name, dataset, model):
                if spec.architecture == ARCHITECTURE:
                    yield spec.settings["checkpoint"], spec.settings["revision"]


def _availability(name: str, revision: str | None) -> tuple[bool, str]:
    try:
        return True, f"{name} is in {checkpoints.find(name, revision, download=False).folder}."
    except checkpoints.TurnedOff as reason:
        return True, f"{name} is left out, since {reason}"
    except checkpoints.NotDownloaded:
        return True, (
            f"{name} is not downloaded yet. The next run downloads it, or goes on without it. {checkpoints.REMEDY}"
        )
    except checkpoints.NoWeights as reason:
        return False, f"{name} cannot be used, since {reason}"


def _faults_in_production(store: ModelVersions) -> Iterator[tuple[bool, str]]:
    for version, member in _pretrained_members(store):
        name, state = RunSpec.model_validate(member["spec"]).settings["checkpoint"], member["state"]
        try:
            found = checkpoints.find(name, state["revision"], download=False)
            if found.sha256 == state["sha256"]:
                continue
            reason = f"the weights in {found.folder} are not those that it was scored with."
        except checkpoints.NoWeights as error:
            reason = str(error)
        yield (
            False,
            (
                f"Version {version} of {store} needs {name}, but {reason} Until it gets those weights, it forecasts "
                "from its other models."
            ),
        )


def _pretrained_members(store: ModelVersions) -> list[tuple[int, dict[str, Any]]]:
    with suppress(NightcastError, OSError, KeyError):  # a damaged registry is told under Project
        version = store.read().aliases[PRODUCTION]
        members = read_json(store.path(version) / MANIFEST)["members"]
        return [(version, one) for one in members if one["spec"]["architecture"] == ARCHITECTURE]
    return []
