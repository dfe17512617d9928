"""The commands `infer`, `refine`, `calibrate`, `compare`, `forecast` and `demo`, which concern posteriors.

Only refinement and the demo need Lightning, which is slow to import, so they import it themselves.
"""

import json
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from gbflow import inference
from gbflow.emulator import Emulator
from gbflow.inference import Chain, Likelihood
from gbflow.inference.diagnostics.approximation_checks import shifted_parameters
from gbflow.inference.likelihood import EMULATED, default_emulator, default_likelihood
from gbflow.inference.mcmc.calibration import QUICK_SAMPLER
from gbflow.inference.mcmc.chain import CHAIN_FILE, CHECKPOINT_FILE
from gbflow.reports import cards, check_figures, galaxy_figures, page, style, tables
from gbflow.simulator import InputError, Problem
from gbflow.simulator.detectors.errors import INTERACTION
from gbflow.simulator.io import outputs, storage
from gbflow.simulator.populations.user import load_code
from gbflow.simulator.problem import differences
from gbflow.simulator.runtime.errors import build, check_count, check_mapping
from gbflow.simulator.runtime.jobs import progress_bar

from .config_files import read_mapping
from .options import Calibrate, Compare, Demo, Forecast, Infer, LikelihoodFlags, Refine, Settings
from .simulator_commands import (
    catalogue_options,
    optional_folder,
    overridden,
    read_problem,
    verdict,
    warn,
)

_LIKELIHOOD_OPTIONS = "resolved_term", "realisations", "method", "device", "threads"
_MOST_TRUTH_BYTES = 50_000_000
"""A mock's truth.json holds its problem, with the densities of any tables."""
_COSTLY_POINT = 5
"""How many times more one set of hyperparameters costs for a costly population than for the toy."""


def _choose_likelihood(flags: LikelihoodFlags, is_cut: bool) -> tuple[str, Any, Problem, list[str]]:
    """Return the likelihood's name, its emulator or None, the problem, and any note on an unusual default.

    An emulator supplies the problem. The flags may then narrow or fix the parameters that it leaves free.
    """
    likelihood = flags.likelihood
    population = (flags.problem or {}).get("population")
    problem = None
    notes = []
    if likelihood is None:
        problem = None if flags.emulator else read_problem(flags.problem)
        likelihood, reason = default_likelihood(problem, flags.emulator, is_cut)
        if reason:
            notes.append(f"The likelihood is {likelihood!r}, which needs no training, because {reason}.")
    if not flags.emulator and likelihood not in EMULATED:
        return likelihood, None, problem or read_problem(flags.problem), notes

    name = flags.emulator or default_emulator(population)
    emulator = Emulator.load(name)
    if not flags.emulator and population not in (None, emulator.problem.population_name):
        problem = problem or read_problem(flags.problem)
        other = "analytic" if default_likelihood(problem, None)[0] == "analytic" else "direct"
        raise InputError(
            f"the likelihood {likelihood!r} needs an emulator of the population {problem.population_name}; "
            f"train one and give --emulator, or give --likelihood {other}"
        )
    problem = read_problem(flags.problem, emulator.problem)
    if likelihood not in EMULATED:
        return likelihood, None, problem, notes
    emulator.coverage.require_covers(problem, f"the emulator {name!r}", "the given problem")
    return likelihood, emulator, problem, notes


def _read_truth(path: str, problem: Problem) -> Any:
    """Return the true hyperparameters in a `truth.json`, and warn where the analysis assumes otherwise."""
    content = read_mapping(path, _MOST_TRUTH_BYTES)
    values = content.get("parameters", content)
    if isinstance(values, dict):
        values = {n: v for n, v in values.items() if n in problem.parameters or n not in INTERACTION}
    params = problem.complete(values)
    assumed = problem.to_dict() | {"parameters": problem.fixed}
    true = Problem.from_dict(content["problem"]).to_dict() if "problem" in content else dict(assumed)
    if true["convention"] != problem.convention:
        raise InputError(f"{path} has the convention {true['convention']}, not {problem.convention}")
    true["parameters"] = {name: params[name].tolist() for name in problem.fixed}
    for field, theirs, ours in differences(true, assumed):
        warnings.warn(f"{path} has {field} {theirs}, but this analysis assumes {ours}", stacklevel=2)
    return values


def _read_observation(flags: Infer, problem: Problem) -> inference.Observation:
    """Read the spectrum or the residual with the catalogue, and apply any band and cut in SNR."""
    warnings.filterwarnings("ignore", "the spectrum covers only")  # `infer` prints this itself
    catalogue = flags.resolved, problem, catalogue_options(flags)
    options: Settings = flags.pick("fit_prior", "min_confidence") | {"progress": True}
    if flags.free_spectrum is not None:
        if isinstance(flags.resolved, list) or flags.columns or flags.units or flags.names or flags.fit_prior:
            raise InputError(
                "a free spectrum takes one table of single sources, and no options for a catalogue"
            )
        options = flags.pick("frequencies", "resolved", "key")
        observation = inference.Observation.from_free_spectrum(flags.free_spectrum, problem, **options)
    elif flags.spectrum is not None:
        observation = inference.Observation.read(flags.spectrum, *catalogue, **options)
    else:
        options |= flags.pick("generation", "sky", "orbit") | {"key": flags.residual_key}
        observation = inference.Observation.from_residual(flags.residual, *catalogue, **options)
    observation = observation.within(flags.f_min, flags.f_max)
    return observation if flags.complete_above is None else observation.complete_above(flags.complete_above)


def infer(flags: Infer) -> None:
    """Sample the posterior of an observation, and write the chain, its summary and its report."""
    if [flags.spectrum, flags.residual, flags.free_spectrum].count(None) != 2:
        raise InputError("give either --spectrum or --residual, or for pulsar timing --free_spectrum")
    if flags.free_spectrum is None and (flags.resolved is None or flags.frequencies is not None):
        raise InputError("--resolved is required, and --frequencies not allowed, except with --free_spectrum")
    of_residual = flags.generation, flags.sky, flags.orbit, flags.residual_key
    if flags.residual is None and any(value is not None for value in of_residual):
        raise InputError("--generation, --sky, --orbit and --residual_key need --residual")
    name, emulator, problem, notes = _choose_likelihood(flags, is_cut=flags.complete_above is not None)
    if flags.refine and name not in EMULATED:
        raise InputError(f"--refine needs the likelihood 'emulator' or 'surrogate', not {name!r}")
    observation = _read_observation(flags, problem)
    settings = build(inference.SamplerSettings, flags.sampler, "sampler")
    truth = None if flags.truth is None else _read_truth(flags.truth, observation.problem)
    options = flags.pick("out", "seed", "force")
    run: Callable[..., Chain] = partial(
        inference.infer, settings=settings, truth=truth, progress=True, **options
    )

    out = Path(flags.out)
    written = page.run_files(observation)
    with outputs.output_folder(out, "infer", written, flags.force or flags.resume, page.OPTIONAL_FIGURES):
        with progress_bar("setting up the integrals", None):
            options = flags.pick(*_LIKELIHOOD_OPTIONS, "fineness")
            likelihood = Likelihood(observation, name, emulator=emulator, **options)
        columns = ", ".join(observation.resolved)
        term = f"The resolved term is {likelihood.resolved_term!r}, for the columns {columns}."
        print(*notes, *observation.describe(), *[term] * (not observation.free_spectrum), sep="\n")
        if likelihood._n_uncounted and likelihood._term_with_errors:
            print(f"{likelihood._n_uncounted:,} binaries fit nowhere within the priors, and are not counted.")
        if flags.refine:
            chain = _infer_and_refine(run, likelihood, flags)
        else:
            chain = run(likelihood, resume=flags.resume)
        page.write_run(out, chain)
    tables.show_comparison(inference.compare({chain.label: chain}))
    print(f"wrote {flags.out}, with report.html")


def refine(flags: Refine) -> None:
    """Retrain an emulator around a run's posterior, and print its narrowed priors."""
    load_code(flags.population)
    chain = Chain.load(flags.run)
    reason = default_likelihood(chain.problem, flags.emulator)[1]
    if reason and not chain.metadata["likelihood"]["emulator"]:
        raise InputError(f"{flags.run} used no emulator, and {reason}; train one and give --emulator")
    warn(message for message in chain.warnings if "gbflow refine" not in message)
    options = flags.pick("binary_points", "sigmas", "epochs")
    refined = _refine(chain, flags, Path(flags.out), points=check_count(flags.points, "points", 2), **options)
    tables.parameter_table(refined.problem).show()
    print(f"wrote {flags.out} and {outputs.card_paths(Path(flags.out))[0]}")


def _refine(
    chain: Chain, flags: Refine | Infer, out: Path, binary_points: float | None = None, **options: Any
) -> Emulator:
    """Refine an emulator around a chain, and write it with its cards. `options` go to `training.refine`."""
    from gbflow.training import refinement

    if binary_points is None:
        uses_flow = chain.metadata["likelihood"]["resolved_term"] == "flow"
        binary_points = refinement.BINARY_POINTS if uses_flow else 0
        binary_points //= _COSTLY_POINT if chain.problem.population.is_costly else 1
    options["binary_points"] = check_count(binary_points, "binary_points", 0)
    options |= flags.pick("seed", "threads", "force") | {"progress": True}
    emulator = flags.emulator or default_emulator(chain.problem.population_name)
    with outputs.single_writer(out), outputs.together([out, *outputs.card_paths(out)]):
        refined = refinement.refine(emulator, chain.flat, out, problem=chain.problem, **options)
        cards.write_data_card(refinement.set_path(out))
        cards.write_model_card(out)
    return refined


def _infer_and_refine(run: Callable[..., Chain], likelihood: Likelihood, flags: Infer) -> Chain:
    """Sample the posterior. If the emulator's error shifts it, refine the emulator and sample again.

    The first chain is then moved to the subfolder `unrefined`.

    Args:
        run: The function `inference.infer`, with every argument bound but the likelihood and `resume`.
        likelihood: The likelihood with the unrefined emulator.
        flags: The flags of `gbflow infer`.

    Returns:
        The last chain.
    """
    from gbflow.training.refinement import check_outputs

    out = Path(flags.out)
    unrefined = [out / "unrefined" / name for name in ("summary.json", CHAIN_FILE)]
    refined = out / "refined.h5"
    outputs.refuse_existing(unrefined, flags.force or flags.resume)
    check_outputs(refined, flags.force or flags.resume, likelihood.resolved_term == "flow")
    if not flags.resume:  # an earlier run's files must never be resumed as if they were this one's
        for path in (*unrefined, refined):
            outputs.remove(path)
    is_halfway = flags.resume and unrefined[-1].exists()
    chain = Chain.load(unrefined[-1]) if is_halfway else run(likelihood, resume=flags.resume)
    if not shifted_parameters(chain.metadata.get("emulator_check", {})):
        return chain
    if not is_halfway:
        unrefined[0].parent.mkdir(exist_ok=True)
        for path in unrefined:
            outputs.withdraw(out / path.name).replace(path)
        (out / CHECKPOINT_FILE).unlink(missing_ok=True)
    emulator = Emulator.load(refined) if is_halfway and refined.exists() else _refine(chain, flags, refined)

    # Parameters that the emulator does not know, such as those of interacting binaries, keep their priors.
    settings = likelihood.problem.to_dict()["parameters"]
    unknown = {name: settings[name] for name in settings if name not in emulator.problem.parameters}
    narrowed = replace(likelihood.observation, problem=emulator.problem.with_parameters(unknown))
    options: Settings = likelihood._options | {"emulator": emulator}
    likelihood = Likelihood(narrowed, likelihood.name, **options)

    # The folder's chain is resumed only if it was made with the refined emulator.
    saved = next(filter(Path.exists, (out / CHECKPOINT_FILE, out / CHAIN_FILE)), None)
    used = flags.resume and saved and storage.read_header(saved).metadata["likelihood"]["emulator"]
    return run(likelihood, resume=used == likelihood.describe()["emulator"])


def calibrate(flags: Calibrate) -> bool:
    """Run simulation-based calibration, write its results and figures, and return whether it passed."""
    name, emulator, problem, notes = _choose_likelihood(flags, is_cut=False)
    for sentence in notes:
        print(sentence)
    figures = {"ranks.png": check_figures.rank_plot, "coverage.png": check_figures.coverage_plot}
    with outputs.output_folder(Path(flags.out), "calibrate", figures, flags.force or flags.resume):
        result = inference.calibrate(
            likelihood=name,
            problem=problem,
            emulator=emulator,
            settings=build(inference.SamplerSettings, vars(QUICK_SAMPLER) | (flags.sampler or {}), "sampler"),
            progress=True,
            **flags.pick("out", "galaxies", "sigma_dex", "errors", "seed", "resume", "force"),
            **flags.pick(*_LIKELIHOOD_OPTIONS),
        )
        for file, draw in figures.items():
            style.save(draw(result), Path(flags.out, file))
    tables.calibration_table(result.summary(), flags.galaxies).show()
    print(f"A p-value below {result.least_p:.1g} fails. Wrote {flags.out}.")
    return verdict(result)


def compare(flags: Compare) -> None:
    """Print a comparison of several runs, and write it as a report if a folder is given."""
    if flags.tables and not flags.out:
        raise InputError("--tables are shown in the report, so they need --out")
    chains = [Chain.load(run) for run in flags.runs]
    # A run is named by its likelihood. If two share one, they are named by folder, or else numbered.
    numbered = [f"{run} ({number})" for number, run in enumerate(flags.runs, 1)]
    choices = [chain.label for chain in chains], flags.runs, numbered
    runs = dict(zip(next(names for names in choices if len(set(names)) == len(chains)), chains, strict=True))
    comparison = inference.compare(runs)
    if flags.out:
        with optional_folder(flags, "compare", ["report.html", "comparison.json"]):
            emulator = Emulator.load(flags.emulator) if flags.emulator else None
            options = flags.pick("force", "tables")
            page.write_report(Path(flags.out, "report.html"), runs, emulator=emulator, **options)
            outputs.write_json(Path(flags.out, "comparison.json"), comparison)
    tables.show_comparison(comparison)
    warn(comparison["warnings"])
    if flags.out:
        print(f"wrote {Path(flags.out, 'report.html')}")


def forecast(flags: Forecast) -> None:
    """Print the forecast of each scenario, and write them with their figure if a folder is given."""
    common = overridden({}, flags.problem)
    jobs: dict[str, Settings] = {}
    for name, changes in (flags.scenarios or {"forecast": {}}).items():
        own = check_mapping(changes or {}, ("problem", "params", "sigma_dex"), f"scenarios.{name}")
        problem = Problem(**overridden(common, own.get("problem")))
        params = check_mapping(own.get("params") or {}, [*problem.parameters, *INTERACTION], "parameter")
        job = {"problem": problem, "params": (flags.params or {}) | params}
        jobs[str(name)] = flags.pick("sigma_dex", "seed") | own | job
    with optional_folder(flags, "forecast", ["forecast.json", "forecast.png"]):
        results = {name: inference.forecast(**job) for name, job in jobs.items()}
        summaries = {name: result.summary() for name, result in results.items()}
        content = {"scenarios": summaries} if flags.scenarios else summaries["forecast"]
        if flags.out:
            outputs.write_json(Path(flags.out, "forecast.json"), content)
            style.save(galaxy_figures.forecasts(results), Path(flags.out, "forecast.png"))
    if flags.json:
        print(json.dumps(content))
    else:
        tables.forecast_table(summaries).show()


def demo(flags: Demo) -> None:
    """Run the whole pipeline, and print the comparison of its runs."""
    from gbflow.reports.demo import run_demo

    tables.show_comparison(run_demo(Path(flags.out), **flags.pick("quick", "seed", "force", "population")))
    print(f"wrote {Path(flags.out, 'report.html')}")
