"""The commands that make and check emulators."""

import warnings
from argparse import ArgumentError
from contextlib import nullcontext
from pathlib import Path

from .options import load_code, verdict
from .refining import refine_around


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
    from gbflow.simulator.files.outputs import card_paths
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
    from gbflow.emulator.shipped import SHIPPED
    from gbflow.reports import cards, emulator_figures, style, tables
    from gbflow.simulator.files.outputs import card_paths, output_folder, refuse_existing, write_json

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
    from gbflow.simulator.files.outputs import card_paths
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
