"""The whole pipeline, from simulation to the report, on the example observation."""

import json
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gbflow.inference import Likelihood, Observation, SamplerSettings, compare, infer
from gbflow.inference.observation import EXAMPLE
from gbflow.simulator import InputError, write_training_set
from gbflow.simulator.errors import check_count
from gbflow.simulator.outputs import refuse_existing, write_json
from gbflow.training import train, validate

from .cards import write_data_card, write_model_card
from .page import write_report


@dataclass(frozen=True)
class Scale:
    points: int
    epochs: int
    validation_points: int
    validation_realisations: int
    sampler: SamplerSettings
    noisy_sampler: SamplerSettings


FULL = Scale(
    points=100_000,
    epochs=4,
    validation_points=20,
    validation_realisations=1000,
    sampler=SamplerSettings(temperatures=1),
    noisy_sampler=SamplerSettings(temperatures=1, target_ess=600, max_steps=1500),
)
QUICK = Scale(
    points=5_000,
    epochs=3,
    validation_points=6,
    validation_realisations=200,
    sampler=SamplerSettings(temperatures=1, search_generations=30, warmup_steps=50, max_steps=75),
    noisy_sampler=SamplerSettings(8, temperatures=1, search_generations=35, warmup_steps=25, max_steps=50),
)
_RUNS = ("direct", "surrogate", "emulator", "exact")
_OUTPUTS = (
    "training_set*",
    "emulator.*",
    "emulator_training",
    "observation",
    "runs",
    "validation.json",
    "comparison.json",
    "report.html",
)


def run_demo(out: Path, scale: Scale, *, seed: int = 0, force: bool = False) -> dict[str, Any]:
    """Write everything under `out`, with `report.html` last. Returns the comparison of the runs."""
    report, training_set, model = out / "report.html", out / "training_set.h5", out / "emulator.h5"
    check_count(seed, "seed", 0, 2**32 - 1)
    refuse_existing([report], force)
    if not force and (earlier := [path for pattern in _OUTPUTS for path in out.glob(pattern)]):
        raise InputError(f"{earlier[0]} exists; choose another output, or pass --force to overwrite it")
    report.unlink(missing_ok=True)  # an old report must not stand for a new run that stops halfway
    timings: dict[str, float] = {}

    with _stage("simulate", timings):
        write_training_set(training_set, points=scale.points, seed=seed, force=True, progress=True)
        write_data_card(training_set)
    with _stage("train", timings):
        config = {"seed_everything": seed, "trainer": {"max_epochs": scale.epochs}}
        emulator = train(training_set, model, config, force=True)
        write_model_card(model)
    with _stage("validate", timings):
        sizes: dict[str, Any] = {
            "points": scale.validation_points,
            "realisations": scale.validation_realisations,
        }
        validation = validate(emulator, **sizes, method="aggregate", seed=seed, progress=True)
        write_json(out / "validation.json", validation.to_dict())

    observation = Observation.read(EXAMPLE / "spectrum.csv", EXAMPLE / "resolved.csv")
    observation.write(out / "observation", force=True)
    truth = json.loads((EXAMPLE / "truth.json").read_text(encoding="utf-8"))
    write_json(out / "observation" / "truth.json", truth)
    runs = {}
    for name in _RUNS:
        with _stage(f"infer: {name}", timings):
            method = "aggregate" if name == "direct" else "binaries"
            likelihood = Likelihood(observation, name, emulator=emulator, method=method)
            runs[name] = infer(
                likelihood,
                out / "runs" / name,
                scale.noisy_sampler if likelihood.n_galaxies else scale.sampler,
                seed=seed,
                truth=truth["parameters"],
                force=True,
                progress=True,
            )
    comparison = compare(runs)
    write_json(out / "comparison.json", comparison)
    write_report(report, runs, emulator=emulator, validation=validation, timings=timings)
    return comparison


@contextmanager
def _stage(name: str, timings: dict[str, float]) -> Iterator[None]:
    print(f"== {name}", file=sys.stderr)
    started = time.perf_counter()
    yield
    timings[name] = time.perf_counter() - started
