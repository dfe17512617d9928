"""The commands that make and check emulators.

Refine an emulator around a chain, for `gbflow refine` and `gbflow infer --refine`.
"""

import warnings
from argparse import ArgumentError
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from .options import load_code, verdict

_COSTLY_POINT = 5
"""In points of the toy: one whose tables take milliseconds."""


def refine_around(
    chain: Any, emulator: str, out: Path, binary_points: float | None = None, **settings: Any
) -> Any:
    """Write it with its cards. `settings` are those of `gbflow.training.refine`."""
    from gbflow import training
    from gbflow.reports import cards
    from gbflow.simulator.io.outputs import card_paths, single_writer, together
    from gbflow.simulator.runtime.errors import check_count
    from gbflow.training.refinement import BINARY_POINTS, set_path

    if binary_points is None:
        binary_points = BINARY_POINTS if chain.metadata["likelihood"]["resolved_term"] == "flow" else 0
        binary_points //= _COSTLY_POINT if chain.problem.population.is_costly else 1
    size = check_count(binary_points, "binary_points", 0)
    with single_writer(out), together([out, *card_paths(out)]):
        refined = training.refine(
            emulator, chain.flat, out, problem=chain.problem, binary_points=size, progress=True, **settings
        )
        cards.write_data_card(set_path(out))
        cards.write_model_card(out)
    return refined


def infer_and_refine(
    run: Callable[..., Any],
    likelihood: Any,
    emulator: str,
    out: Path,
    resume: bool,
    force: bool,
    **settings: Any,
) -> Any:
    """The chain that `run` gives or, if the emulator's error shifts it, that of a refined emulator."""
    from gbflow.emulator import Emulator
    from gbflow.inference import Chain, Likelihood
    from gbflow.inference.diagnostics.approximation_checks import shifted_parameters
    from gbflow.inference.mcmc.chain import CHAIN_FILE, CHECKPOINT_FILE
    from gbflow.simulator.io.outputs import refuse_existing, remove, withdraw
    from gbflow.training.refinement import check_outputs

    first = [out / "unrefined" / name for name in ("summary.json", CHAIN_FILE)]
    refined = out / "refined.h5"
    refuse_existing(first, force or resume)
    check_outputs(refined, force or resume, likelihood.resolved_term == "flow")
    if not resume:  # an earlier run's must not be resumed as this one's
        for path in (*first, refined):
            remove(path)
    is_halfway = resume and first[-1].exists()
    chain = Chain.load(first[-1]) if is_halfway else run(likelihood, resume=resume)
    if not shifted_parameters(chain.metadata.get("emulator_check", {})):
        return chain
    if not is_halfway:
        first[0].parent.mkdir(exist_ok=True)
        for path in first:
            withdraw(out / path.name).replace(path)
        (out / CHECKPOINT_FILE).unlink(missing_ok=True)
    if is_halfway and refined.exists():
        model = Emulator.load(refined)
    else:
        model = refine_around(chain, emulator, refined, force=force, **settings)
    described = likelihood.problem.to_dict()["parameters"]
    unlearned = {name: described[name] for name in described if name not in model.problem.parameters}
    narrowed = replace(likelihood.observation, problem=model.problem.with_parameters(unlearned))
    likelihood = Likelihood(narrowed, likelihood.name, **likelihood._options | {"emulator": model})
    return run(likelihood, resume=resume and _has_run_of(likelihood, out))


def _has_run_of(likelihood: Any, out: Path) -> bool:
    """Whether the folder holds a chain of this likelihood, and not only an earlier run's."""
    from gbflow.inference.mcmc.chain import CHAIN_FILE, CHECKPOINT_FILE
    from gbflow.simulator.io.storage import read_header

    saved = next(filter(Path.exists, (out / CHECKPOINT_FILE, out / CHAIN_FILE)), None)
    return bool(
        saved and read_header(saved).metadata["likelihood"]["emulator"] == likelihood.describe()["emulator"]
    )


def train(arguments: list[str]) -> None:
    """Train an emulator and write its model card (LightningCLI).

    usage: gbflow train fit --config FILE [--data.path SET] [--out FILE] [--resume] [--force]

    `gbflow train fit --help` lists every option, Lightning's included.
    """
    if not arguments or arguments[0] in ("-h", "--help"):
        print("\n".join(line.strip() for line in (train.__doc__ or "").strip().splitlines()))
        return
    if arguments[0] != "fit":
        raise ArgumentError(None, "the command is `gbflow train fit`")
    from gbflow.reports.cards import write_model_card
    from gbflow.simulator.io.outputs import card_paths
    from gbflow.training.fitting import run_cli

    if written := run_cli(arguments, write_model_card):
        print(f"wrote {written} and {card_paths(written)[0]}")


def validate(
    emulator: str,
    points: int = 20,
    realisations: int = 1000,
    seed: int = 0,
    out: str | None = None,
    method: str | None = None,
    tolerance: float = 1.0,
    population: list[str] | str | None = None,
    threads: int | None = None,
    *,
    card: bool,
    force: bool,
) -> bool:
    """Compare an emulator with fresh simulations, and pass or fail it.

    Args:
        points: Held-out parameter points, drawn from the priors.
        realisations: Simulated galaxies per point.
        seed: Of the points and the galaxies.
        out: A folder for validation.json, which has every point and bin, and validation.png.
        method: Of the simulator. The default is "binaries", or "aggregate" if n_binaries can pass 2e6.
        tolerance: A factor on every limit.
        population: FILE.py:CLASS, if the emulator is of a population of your own.
        threads: Of the simulator. The default is every core.
    """
    from gbflow import training
    from gbflow.emulator import Emulator
    from gbflow.emulator.model import SHIPPED
    from gbflow.reports import cards, emulator_figures, style, tables
    from gbflow.simulator.io.outputs import card_paths, output_folder, refuse_existing, write_json

    with (
        output_folder(Path(out), "validate", ["validation.png", "validation.json"], force)
        if out
        else nullcontext()
    ):
        load_code(population)
        model = Emulator.load(emulator)
        if card and (emulator in SHIPPED or "training" not in model.metadata):
            raise ArgumentError(
                None, "--card needs an emulator file that `gbflow train` or `gbflow refine` wrote"
            )
        if card:
            refuse_existing(card_paths(Path(emulator)), force, may_update=True)
        result = training.validate(
            model,
            points=points,
            realisations=realisations,
            seed=seed,
            method=method,
            tolerance=tolerance,
            threads=threads,
            progress=True,
        )
        if out:
            style.save(emulator_figures.emulator_against_simulator(result), Path(out, "validation.png"))
            write_json(Path(out, "validation.json"), result.to_dict())
        if card:
            cards.write_model_card(Path(emulator), result)
    tables.validation_table(result).show()
    print(
        f"σ is the simulator's (method {result.method}). The noise floor is what a perfect emulator showed."
    )
    return verdict(result)


def refine(
    run: str,
    out: str,
    emulator: str | None = None,
    sigmas: float = 6.0,
    points: float = 100_000,
    binary_points: float | None = None,
    epochs: int = 2,
    population: list[str] | str | None = None,
    seed: int = 0,
    threads: int | None = None,
    *,
    force: bool,
) -> None:
    """Retrain an emulator on a narrow range around a run's posterior.

    Args:
        out: The emulator file to write. The same command again finishes it if stopped.
        emulator: The emulator to start from: "toy", "milky_way", "lisa" or a file. The default is as for
            `gbflow infer`.
        sigmas: The new range's half-width, in the posterior's standard deviations.
        points: Parameter points to simulate in that range.
        binary_points: Further points, with resolved binaries, for their flow. The default is 60,000 if the
            run used that flow, else 0.
        epochs: Passes over them.
        population: As for `gbflow validate`.
        seed: Of the simulations and the training.
        threads: Of the simulator. The default is every core.
    """
    from gbflow.inference import Chain
    from gbflow.inference.likelihood import default_emulator
    from gbflow.reports import tables
    from gbflow.simulator.io.outputs import card_paths
    from gbflow.simulator.runtime.errors import check_count

    load_code(population)
    chain = Chain.load(run)
    for message in (m for m in chain.warnings if "gbflow refine" not in m):
        warnings.warn(message, stacklevel=1)
    refined = refine_around(
        chain,
        emulator or default_emulator(chain.problem.population_name),
        Path(out),
        binary_points,
        sigmas=sigmas,
        points=check_count(points, "points", 2),
        epochs=epochs,
        seed=seed,
        threads=threads,
        force=force,
    )
    tables.parameter_table(refined.problem).show()
    print(f"wrote {out} and {card_paths(Path(out))[0]}")
