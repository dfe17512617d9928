"""The whole pipeline on the example observation: simulate, train, validate, infer four ways, and report."""

import json
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gbflow.inference import Likelihood, Observation, SamplerSettings, compare, infer
from gbflow.inference.observation import EXAMPLE
from gbflow.simulator import InputError, Problem, write_training_set
from gbflow.simulator.io import outputs
from gbflow.simulator.runtime.errors import check_count
from gbflow.training import train, validate
from gbflow.training.refinement import LEARNING_RATE

from .cards import write_data_card, write_model_card
from .page import write_report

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
"""These priors are narrower than the paper's, on which an emulator needs hours to pass validation."""

_SAMPLER = SamplerSettings(temperatures=1)
_NOISY_SAMPLER = SamplerSettings(temperatures=1, target_ess=500, target_rhat=1.04)
_LIKELIHOODS = "direct", "surrogate", "emulator", "exact"
_OF_EMULATOR = "training_set*", "emulator.*", "emulator_training", "validation.json"
_OF_INFERENCE = "observation", "runs", "comparison.json"


def run_demo(out: Path, *, quick: bool = False, seed: int = 0, force: bool = False) -> dict[str, Any]:
    """Write everything in the folder `out`, with `report.html` last, and return the comparison of the runs.

    With `quick`, the shipped emulator `toy` is fine-tuned, in place of training one from scratch.
    """
    with outputs.guarded(), outputs.single_writer(out, out / outputs.FOLDER_LOCK):
        seed = check_count(seed, "seed", 0, 2**32 - 1)
        outputs.refuse_existing([out / "report.html"], force)
        earlier = [path for pattern in (*_OF_EMULATOR, *_OF_INFERENCE) for path in out.glob(pattern)]
        if earlier and not force:
            raise InputError(f"{earlier[0]} exists; choose another output, or pass --force to overwrite it")
        outputs.remove(out / "report.html")  # an old report must not stand for a new run that stops halfway
        return _run_stages(out, quick, seed, force)


def _run_stages(out: Path, quick: bool, seed: int, force: bool) -> dict[str, Any]:
    training_set = out / "training_set.h5"
    model = out / "emulator.h5"
    n_galaxies, epochs = (8_000, 1) if quick else (40_000, 3)
    timings: dict[str, float] = {}

    with _stage("simulate", timings):
        write_training_set(training_set, PROBLEM, points=n_galaxies, seed=seed, force=True, progress=True)
        write_data_card(training_set)
    with _stage("train", timings):
        config: dict[str, Any] = {"seed_everything": seed, "trainer": {"max_epochs": epochs}}
        if quick:
            config["model"] = {"start_from": "toy", "learning_rate": LEARNING_RATE / 5}
        emulator = train(training_set, model, config, force=True)
        write_model_card(model)
    with _stage("validate", timings):
        validation = validate(emulator, method="aggregate", seed=seed, progress=True)
        outputs.write_json(out / "validation.json", validation.to_dict())

    observation = Observation.read(EXAMPLE / "spectrum.csv", EXAMPLE / "resolved.csv", problem=PROBLEM)
    observation.write(out / "observation", force=True)
    truth = json.loads((EXAMPLE / "truth.json").read_text(encoding="utf-8"))
    outputs.write_json(out / "observation" / "truth.json", truth)
    options = {"truth": truth["parameters"], "force": True, "progress": True}
    runs = {}
    for number, name in enumerate(_LIKELIHOODS):
        with _stage(f"infer: {name}", timings):
            method = "aggregate" if name == "direct" else "binaries"
            likelihood = Likelihood(observation, name, emulator=emulator, method=method)
            settings = _NOISY_SAMPLER if likelihood.n_galaxies else _SAMPLER
            own_seed = len(_LIKELIHOODS) * seed + number  # a shared seed would make the runs agree too well
            runs[name] = infer(likelihood, out / "runs" / name, settings, seed=own_seed, **options)
    comparison = compare(runs)
    outputs.write_json(out / "comparison.json", comparison)
    origin = "the shipped 'toy', fine-tuned" if quick else "trained from scratch"
    remark = (
        f"The emulator is {origin} on {n_galaxies:,} galaxies. To be accurate after so little training, it "
        "covers only the priors listed below, which lie around the truth and are narrower than the paper's."
    )
    report = out / "report.html"
    write_report(
        report, runs, emulator=emulator, validation=validation, timings=timings, remark=remark, force=force
    )
    return comparison


@contextmanager
def _stage(name: str, timings: dict[str, float]) -> Iterator[None]:
    """Announce a stage on stderr, and record its seconds in `timings`."""
    print(f"== {name}", file=sys.stderr)
    started = time.perf_counter()
    yield
    timings[name] = time.perf_counter() - started
