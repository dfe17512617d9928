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


def _emulator_and_problem(likelihood: str, emulator: str | None, options: Settings) -> tuple[Any, Any]:
    """The options may narrow or fix what the emulator leaves free."""
    from gbflow.emulator import Emulator
    from gbflow.inference.likelihood import DEFAULT_EMULATOR, EMULATED

    name = emulator or (DEFAULT_EMULATOR if likelihood in EMULATED else None)
    model = Emulator.load(name) if name else None
    problem = _problem(options, model and model.problem)
    if model:
        model.problem.require_covers(problem, f"the emulator {name!r}", "the given problem")
    return model, problem


def _whole(count: float) -> Any:
    """So that 1e5 is accepted."""
    return int(count) if float(count).is_integer() else count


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
    write_training_set(
        path,
        _problem(problem),
        points=_whole(points),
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
    method: str | None = None,
    tolerance: float = 1.0,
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
        threads: Of the simulator. The default is every core.
    """
    from gbflow import training
    from gbflow.emulator import Emulator
    from gbflow.emulator.shipped import SHIPPED
    from gbflow.reports import cards, emulator_figures, style, tables
    from gbflow.simulator.outputs import refuse_existing, write_json

    files = [Path(out, f"validation.{ending}") for ending in ("png", "json")] if out else []
    refuse_existing(files, force)
    model = Emulator.load(emulator)
    if card and (emulator in SHIPPED or "training" not in model.metadata):
        raise ArgumentError(
            None, "--card needs an emulator file that `gbflow train` or `gbflow refine` wrote"
        )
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
    if files:
        style.save(emulator_figures.emulator_against_simulator(result), files[0])
        write_json(files[1], result.to_dict())
    if card:
        cards.write_model_card(Path(emulator), result)
    tables.validation_table(result).show()
    print(
        f"σ is the simulator's (method {result.method}). The noise floor is what a perfect emulator showed."
    )
    return _verdict(result)


def _verdict(result: Any) -> bool:
    for message in result.warnings:
        warnings.warn(message, stacklevel=1)
    print("PASS" if result.passed else "FAIL")
    return result.passed


def refine(
    run: str,
    out: str,
    emulator: str = "toy",
    sigmas: float = 6.0,
    points: float = 100_000,
    epochs: int = 2,
    seed: int = 0,
    threads: int | None = None,
    *,
    force: bool,
) -> None:
    """Retrain an emulator on a narrow range around a run's posterior.

    Args:
        out: The emulator file to write. The same command again finishes it if stopped.
        emulator: The emulator to start from: "toy", "lisa" or a file.
        sigmas: The new range's half-width, in the posterior's standard deviations.
        points: Parameter points to simulate in that range.
        epochs: Passes over them.
        seed: Of the simulations and the training.
        threads: Of the simulator. The default is every core.
    """
    from gbflow import training
    from gbflow.inference import Chain
    from gbflow.reports import cards, tables
    from gbflow.training.refinement import set_path

    chain = Chain.load(run)
    for message in chain.warnings:
        warnings.warn(message, stacklevel=1)
    refined = training.refine(
        emulator,
        chain.flat,
        out,
        problem=chain.problem,
        sigmas=sigmas,
        points=_whole(points),
        epochs=epochs,
        seed=seed,
        threads=threads,
        force=force,
        progress=True,
    )
    cards.write_data_card(set_path(Path(out)))
    tables.parameter_table(refined.problem).show()
    print(f"wrote {out} and {cards.write_model_card(Path(out))}")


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
    resolved_term: str | None = None,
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
        resolved: A table of mass_1, mass_2 (Msun), separation (AU) and distance (kpc), or of only
            frequency (Hz) and amplitude.
        out: The folder for chain.h5, summary.json and the figures.
        likelihood: "emulator", "exact", "direct" or "surrogate".
        emulator: "toy", "lisa" or a file. It supplies the problem too. The default is "toy", if needed.
        resolved_term: "conditional", "paper" or "none". The default is the first that the catalogue allows.
        realisations: Galaxies per evaluation of "direct" and "surrogate".
        method: How "direct" simulates: "binaries", "aggregate" or "reference".
        device: Where "direct" simulates: "cpu" or "cuda".
        sampler: Any of walkers, temperatures, search_generations, warmup_steps, target_ess
            and max_steps, as in --sampler.target_ess=2000.
        truth: A truth.json to mark in the figures. The sampler never sees it.
        seed: Of the chain.
        threads: For "direct" and "exact". The default is every core.
    """
    from gbflow import inference
    from gbflow.reports import posterior_figures, style, tables
    from gbflow.simulator.errors import build
    from gbflow.simulator.outputs import refuse_existing

    from .configuration import read_truth

    model, chosen = _emulator_and_problem(likelihood, emulator, problem)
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


def calibrate(
    out: str,
    likelihood: str = "emulator",
    emulator: str | None = None,
    galaxies: int = 200,
    sigma_dex: float = 0.2,
    resolved_term: str | None = None,
    realisations: int = 5,
    method: str = "binaries",
    device: str = "cpu",
    sampler: Settings | None = None,
    seed: int = 0,
    threads: int | None = None,
    *,
    problem: Settings,
    resume: bool,
    force: bool,
) -> bool:
    """Test a likelihood's intervals on galaxies from the prior, and pass or fail it.

    Args:
        out: The folder for calibration.json, ranks.png and coverage.png.
        likelihood: As for `gbflow infer`.
        emulator: As for `gbflow infer`.
        galaxies: How many to draw and infer.
        sigma_dex: The error of each bin's log10 PSD.
        resolved_term: As for `gbflow infer`.
        realisations: As for `gbflow infer`.
        method: As for `gbflow infer`. The galaxies under test are always drawn binary by binary.
        device: As for `gbflow infer`.
        sampler: As for `gbflow infer`, but the defaults make shorter chains.
        seed: Of the galaxies and the chains.
        threads: As for `gbflow infer`.
    """
    from gbflow import inference
    from gbflow.inference.calibration import QUICK_SAMPLER
    from gbflow.reports import calibration_figures, style, tables
    from gbflow.simulator.errors import build
    from gbflow.simulator.outputs import refuse_existing

    model, chosen = _emulator_and_problem(likelihood, emulator, problem)
    figures = {Path(out, f"{name}.png"): draw for name, draw in calibration_figures.FIGURES.items()}
    refuse_existing(figures, force or resume)
    result = inference.calibrate(
        out,
        likelihood,
        problem=chosen,
        emulator=model,
        galaxies=galaxies,
        sigma_dex=sigma_dex,
        settings=build(inference.SamplerSettings, vars(QUICK_SAMPLER) | (sampler or {}), "sampler"),
        seed=seed,
        resume=resume,
        force=force,
        progress=True,
        resolved_term=resolved_term,
        realisations=realisations,
        method=method,
        device=device,
        threads=threads,
    )
    for path, draw in figures.items():
        style.save(draw(result), path)
    tables.calibration_table(result.summary(), galaxies).show()
    print(f"A p-value below {result.least_p:.1g} fails. Wrote {out}.")
    return _verdict(result)


def compare(runs: list[str], out: str | None = None, emulator: str | None = None, *, force: bool) -> None:
    """Set runs side by side: shifts and widths against the first, and cost.

    Args:
        out: A folder for report.html, which overlays the posteriors, and comparison.json.
        emulator: An emulator, whose loss curves join the report.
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

    path: Any = file
    if file.isidentifier():  # only a name can be shipped, and a path need not wait for torch
        from gbflow.emulator.shipped import locate

        path = locate(file)
    description = describe(Path(path))
    if json:
        print(json_format.dumps(description, indent=2))
    else:
        for table in description_tables(description):
            table.show()
