"""One function per command: its arguments are the flags, and its docstring the help.

Each imports what it needs when it runs, so that `--help` waits for neither torch nor Numba.
"""

import json as json_format
import warnings
from argparse import ArgumentError
from pathlib import Path
from typing import Any

Settings = dict[str, Any]


def problem_options(
    population: str | None = None,
    parameters: Settings | None = None,
    grid: Settings | None = None,
    detector: Settings | None = None,
    fixed_total: bool | None = None,
) -> None:
    """The problem. What is left out keeps its default.

    Args:
        population: The population's name.
        parameters: Per name, a number to fix it, "free", or a prior: {law, low, high}.
        grid: f_min, f_max and bin_width, in Hz.
        detector: years, and arm_length in metres.
        fixed_total: Draw exactly n_binaries in place of a Poisson number.
    """


def _problem(options: Settings | None, stored: Any = None) -> Any:
    """The problem that the options describe. What they leave out is as in `stored`, or else the default."""
    from gbflow.simulator import Problem

    description = stored.to_dict() if stored else {}
    for key, value in (options or {}).items():
        if value is not None:
            description[key] = description.get(key, {}) | value if isinstance(value, dict) else value
    return Problem.from_dict(description)


def demo(out: str, seed: int = 0, *, quick: bool, force: bool) -> None:
    """Run the whole pipeline on the example observation.

    Args:
        out: The folder for everything, with report.html last.
        seed: Of every random step.
    """
    from gbflow.reports import tables
    from gbflow.reports.demo import FULL, QUICK, run_demo

    comparison = run_demo(Path(out), QUICK if quick else FULL, seed=seed, force=force)
    tables.show_comparison(comparison)
    print(f"wrote {Path(out, 'report.html')}")


def simulate(
    out: str,
    points: float = 100_000,
    realisations: int = 1,
    bins_per_point: int | None = None,
    seed: int = 0,
    method: str | None = None,
    device: str = "cpu",
    threads: int | None = None,
    scheduler: str | None = None,
    *,
    problem: Settings,
    resume: bool,
    force: bool,
) -> None:
    """Write a training set and its data card.

    Args:
        out: The HDF5 file to write. The same command again finishes it if stopped, or repairs it.
        points: Parameter points, drawn from the priors.
        realisations: Galaxies per point.
        bins_per_point: Simulate only this many of the grid's bins at each point.
        seed: The same seed gives the same set, on any number of threads or machines.
        method: "aggregate", "binaries" or "reference". The default is the first that applies.
        device: "cpu" or "cuda".
        threads: The default is every core, or 1 per task on a cluster.
        scheduler: The address of a Dask scheduler. The default is to work in this process.
    """
    from gbflow.reports.cards import write_data_card
    from gbflow.simulator import write_training_set
    from gbflow.simulator.generation import unfinished_path
    from gbflow.simulator.outputs import card_paths, refuse_existing

    path, cards = Path(out), card_paths(Path(out))
    refuse_existing(cards, force or path.exists() or unfinished_path(path).exists())
    whole: Any = int(points) if float(points).is_integer() else points  # so that 1e5 is accepted
    write_training_set(
        path,
        _problem(problem),
        points=whole,
        realisations=realisations,
        bins_per_point=bins_per_point,
        seed=seed,
        method=method,
        device=device,
        threads=threads,
        scheduler=scheduler,
        resume=resume or not cards[0].exists(),  # a run stopped just before its card is unfinished too
        force=force,
        progress=True,
    )
    print(f"wrote {out} and {write_data_card(path)}")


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
    from gbflow.training.fitting import run_cli

    if written := run_cli(arguments):
        print(f"wrote {written} and {write_model_card(written)}")


def validate(
    emulator: str,
    points: int = 20,
    realisations: int = 1000,
    seed: int = 0,
    out: str | None = None,
    threads: int | None = None,
    *,
    force: bool,
) -> None:
    """Compare an emulator with fresh simulations.

    Args:
        points: Held-out parameter points, drawn from the priors.
        realisations: Simulated galaxies per point.
        seed: Of the points and the galaxies.
        out: A folder for validation.json, which has every point and bin, and validation.png.
        threads: Of the simulator. The default is every core.
    """
    from gbflow import training
    from gbflow.emulator import Emulator
    from gbflow.reports import emulator_figures, style, tables
    from gbflow.simulator.outputs import refuse_existing, write_json

    files = [Path(out, f"validation.{ending}") for ending in ("png", "json")] if out else []
    refuse_existing(files, force)
    result = training.validate(
        Emulator.load(emulator),
        points=points,
        realisations=realisations,
        seed=seed,
        threads=threads,
        progress=True,
    )
    tables.validation_table(result.summary()).show()
    print(f"σ is the simulator's. A perfect emulator's median offset would be {result.noise_floor:.3f} σ.")
    if files:
        style.save(emulator_figures.emulator_against_simulator(result), files[0])
        write_json(files[1], result.to_dict())


def observe(
    out: str,
    params: Settings | None = None,
    sigma_dex: float = 0.2,
    seed: int = 0,
    *,
    problem: Settings,
    force: bool,
) -> None:
    """Write a mock observation: spectrum.csv, resolved.csv and truth.json.

    Args:
        out: The folder to write in.
        params: The true parameters, as in --params.mass_mean=0.7. Those left out are fiducial.
        sigma_dex: The error of each bin's log10 PSD.
        seed: Of the galaxy and the errors.
    """
    from gbflow import inference
    from gbflow.simulator.outputs import refuse_existing, write_json

    chosen, truth_file = _problem(problem), Path(out, "truth.json")
    refuse_existing([Path(out, "spectrum.csv"), Path(out, "resolved.csv"), truth_file], force)
    observation = inference.observe(params, problem=chosen, sigma_dex=sigma_dex, seed=seed)
    truth = {name: float(value) for name, value in chosen.complete(params).items()}
    truth_file.unlink(missing_ok=True)
    observation.write(out, force=force)
    write_json(
        truth_file, {"parameters": truth, "problem": chosen.to_dict(), "sigma_dex": sigma_dex, "seed": seed}
    )
    print(f"wrote {out}, with {observation.n_resolved.sum():,} resolved binaries")


def infer(
    spectrum: str,
    resolved: str,
    out: str,
    likelihood: str = "emulator",
    emulator: str | None = None,
    resolved_term: str = "conditional",
    realisations: int = 5,
    method: str = "binaries",
    device: str = "cpu",
    sampler: Settings | None = None,
    truth: str | None = None,
    seed: int = 0,
    threads: int | None = None,
    *,
    problem: Settings,
    resume: bool,
    force: bool,
) -> None:
    """Sample the population's posterior, given an observation.

    Args:
        spectrum: A table of frequency (Hz), psd (1/Hz) and sigma_dex.
        resolved: A table of mass_1, mass_2 (Msun), separation (AU) and distance (kpc).
        out: The folder for chain.h5, summary.json and the figures.
        likelihood: "emulator", "direct" or "surrogate".
        emulator: An emulator file. It also supplies the problem. "direct" needs none.
        resolved_term: "conditional", "paper" or "none".
        realisations: Galaxies per evaluation of "direct" and "surrogate".
        method: How "direct" simulates: "binaries", "aggregate" or "reference".
        device: Where "direct" simulates: "cpu" or "cuda".
        sampler: Any of walkers, temperatures, search_generations, warmup_steps, target_ess
            and max_steps, as in --sampler.target_ess=2000.
        truth: A truth.json to mark in the figures. The sampler never sees it.
        seed: Of the chain.
        threads: Of the simulator. The default is every core.
    """
    from gbflow import inference
    from gbflow.emulator import Emulator
    from gbflow.reports import posterior_figures, style, tables
    from gbflow.simulator.errors import build
    from gbflow.simulator.outputs import refuse_existing

    from .configuration import read_truth

    model = Emulator.load(emulator) if emulator else None
    chosen = _problem(problem, model and model.problem)
    if model:
        model.problem.require_same(chosen, "the emulator", "the given problem")
    observation = inference.Observation.read(spectrum, resolved, chosen)
    function = inference.Likelihood(
        observation,
        likelihood,
        emulator=model,
        resolved_term=resolved_term,
        realisations=realisations,
        method=method,
        device=device,
        threads=threads,
    )
    settings = build(inference.SamplerSettings, sampler, "sampler")
    true_values = None if truth is None else read_truth(truth, chosen)
    figures = {Path(out, f"{name}.png"): draw for name, draw in posterior_figures.FIGURES.items()}
    refuse_existing(figures, force or resume)

    chain = inference.infer(
        function, out, settings, seed=seed, truth=true_values, resume=resume, force=force, progress=True
    )
    for path, draw in figures.items():
        style.save(draw({chain.label: chain}), path)
    tables.show_comparison(inference.compare({chain.label: chain}))
    print(f"wrote {out}")


def compare(runs: list[str], out: str | None = None, emulator: str | None = None, *, force: bool) -> None:
    """Set runs side by side: shifts and widths against the first, and cost.

    Args:
        out: A folder for report.html, which overlays the posteriors, and comparison.json.
        emulator: An emulator file, whose loss curves join the report.
    """
    from gbflow import inference
    from gbflow.emulator import Emulator
    from gbflow.reports import tables, write_report
    from gbflow.simulator.outputs import refuse_existing, write_json

    chains = [inference.Chain.load(run) for run in runs]
    distinct = next((n for n in ([c.label for c in chains], runs) if len(set(n)) == len(runs)), None)
    named = dict(zip(distinct or [f"{run} ({i})" for i, run in enumerate(runs, 1)], chains, strict=True))
    comparison = inference.compare(named)
    if out:
        refuse_existing([Path(out, "comparison.json"), Path(out, "report.html")], force)
        model = Emulator.load(emulator) if emulator else None
        write_report(Path(out, "report.html"), named, emulator=model, force=force)
        write_json(Path(out, "comparison.json"), comparison)
    tables.show_comparison(comparison)
    for message in comparison["warnings"]:
        warnings.warn(message, stacklevel=1)
    if out:
        print(f"wrote {Path(out, 'report.html')}")


def info(file: str, *, json: bool) -> None:
    """Say what a training set, emulator or chain holds, and how it was made."""
    from gbflow.reports.description import describe, description_tables

    description = describe(Path(file))
    if json:
        print(json_format.dumps(description, indent=2))
    else:
        for table in description_tables(description):
            table.show()
