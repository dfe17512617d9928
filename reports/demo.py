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
from gbflow.simulator import InputError, Problem, write_training_set
from gbflow.simulator.io.outputs import (
    FOLDER_LOCK,
    guarded,
    refuse_existing,
    remove,
    single_writer,
    write_json,
)
from gbflow.simulator.runtime.errors import check_count
from gbflow.training import train, validate
from gbflow.training.refinement import LEARNING_RATE

from .cards import write_data_card, write_model_card
from .page import write_report


@dataclass(frozen=True)
class Scale:
    """How much to train. `start_from` names a shipped emulator to fine-tune, if any."""

    points: int
    epochs: int
    start_from: str | None = None


PROBLEM = Problem(
    parameters={
        "mass_mean": {"low": 0.55, "high": 0.65},
        "mass_std": {"law": "inverse_gamma", "shape": 7, "scale": 1, "low": 0.12, "high": 0.18},
        "separation_slope": {"low": 0.4, "high": 0.6},
        "disk_scale": {"low": 2.5, "high": 4.5},
        "bulge_radius": {"low": 0.5, "high": 1.0},
        "bulge_fraction": {"low": 0.2, "high": 0.5},
    }
)
"""Narrower than the paper's priors, on which an emulator needs hours of training to pass validation."""

FULL = Scale(points=40_000, epochs=3)
QUICK = Scale(points=8_000, epochs=1, start_from="toy")
_SAMPLER = SamplerSettings(temperatures=1)
_NOISY_SAMPLER = SamplerSettings(temperatures=1, target_ess=500, target_rhat=1.04)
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
    with guarded(), single_writer(out, out / FOLDER_LOCK):
        return _run_stages(out, scale, seed, force)


def _run_stages(out: Path, scale: Scale, seed: int, force: bool) -> dict[str, Any]:
    report = out / "report.html"
    training_set = out / "training_set.h5"
    model = out / "emulator.h5"
    seed = check_count(seed, "seed", 0, 2**32 - 1)
    refuse_existing([report], force)
    if not force and (earlier := [path for pattern in _OUTPUTS for path in out.glob(pattern)]):
        raise InputError(f"{earlier[0]} exists; choose another output, or pass --force to overwrite it")
    remove(report)  # an old report must not stand for a new run that stops halfway
    timings: dict[str, float] = {}

    with _stage("simulate", timings):
        write_training_set(training_set, PROBLEM, points=scale.points, seed=seed, force=True, progress=True)
        write_data_card(training_set)
    with _stage("train", timings):
        config: dict[str, Any] = {"seed_everything": seed, "trainer": {"max_epochs": scale.epochs}}
        if scale.start_from:
            config["model"] = {"start_from": scale.start_from, "learning_rate": LEARNING_RATE / 5}
        emulator = train(training_set, model, config, force=True)
        write_model_card(model)
    with _stage("validate", timings):
        validation = validate(emulator, method="aggregate", seed=seed, progress=True)
        write_json(out / "validation.json", validation.to_dict())

    observation = Observation.read(EXAMPLE / "spectrum.csv", EXAMPLE / "resolved.csv", problem=PROBLEM)
    observation.write(out / "observation", force=True)
    truth = json.loads((EXAMPLE / "truth.json").read_text(encoding="utf-8"))
    write_json(out / "observation" / "truth.json", truth)
    runs = {}
    for number, name in enumerate(_RUNS):
        with _stage(f"infer: {name}", timings):
            method = "aggregate" if name == "direct" else "binaries"
            likelihood = Likelihood(observation, name, emulator=emulator, method=method)
            runs[name] = infer(
                likelihood,
                out / "runs" / name,
                _NOISY_SAMPLER if likelihood.n_galaxies else _SAMPLER,
                seed=len(_RUNS) * seed + number,  # a shared seed would make the runs agree too well
                truth=truth["parameters"],
                force=True,
                progress=True,
            )
    comparison = compare(runs)
    write_json(out / "comparison.json", comparison)
    origin = f"the shipped {scale.start_from!r}, fine-tuned" if scale.start_from else "trained from scratch"
    remark = (
        f"The emulator is {origin} on {scale.points:,} galaxies. To be accurate so soon, it covers only "
        "the priors at the foot of this page, which are narrower than the paper's and lie around the truth."
    )
    write_report(
        report, runs, emulator=emulator, validation=validation, timings=timings, remark=remark, force=force
    )
    return comparison


@contextmanager
def _stage(name: str, timings: dict[str, float]) -> Iterator[None]:
    print(f"== {name}", file=sys.stderr)
    started = time.perf_counter()
    yield
    timings[name] = time.perf_counter() - started
