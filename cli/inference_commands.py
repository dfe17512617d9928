"""The commands that sample posteriors, and `demo`."""

import warnings
from functools import partial
from pathlib import Path

from .options import Settings, catalogue_options, choose_likelihood, verdict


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


def infer(
    resolved: list[str] | str,
    out: str,
    spectrum: str | None = None,
    residual: str | None = None,
    likelihood: str | None = None,
    emulator: str | None = None,
    resolved_term: str | None = None,
    realisations: int = 5,
    method: str = "binaries",
    device: str = "cpu",
    sampler: Settings | None = None,
    truth: str | None = None,
    seed: int = 0,
    threads: int | None = None,
    columns: Settings | None = None,
    units: Settings | None = None,
    key: str | None = None,
    names: list[str] | str | None = None,
    fit_prior: str | None = None,
    min_confidence: float = 0.5,
    fineness: int = 1,
    generation: int | None = None,
    sky: str | None = None,
    orbit: Settings | None = None,
    residual_key: str | None = None,
    f_min: float | None = None,
    f_max: float | None = None,
    complete_above: float | None = None,
    *,
    problem: Settings,
    skip_bad_rows: bool,
    refine: bool,
    resume: bool,
    force: bool,
) -> None:
    """Sample the population's posterior, given an observation.

    Args:
        spectrum: A table of frequency (Hz), psd (1/Hz) and sigma_dex.
        residual: In its place, the TDI time series that the catalogue was subtracted from: LISA Data
            Challenge or Mojito HDF5, or a table of t (s) with X, Y and Z or A and E (fractional frequency).
        resolved: The resolved binaries, in any form that `gbflow threshold` reads; or values with errors;
            or posterior samples, from GLASS, lisacattools, Erebor or LDC, or as one long table.
            Several files may follow the flag.
        out: The folder for chain.h5, summary.json, report.html and its figures. A catalogue with errors
            also gets binaries.csv.
        likelihood: "emulator", "analytic", "exact", "direct" or "surrogate". The default is "emulator", or
            "analytic" where no emulator fits the problem.
        emulator: "toy", "milky_way", "lisa" or a file. It supplies the problem too. The default, if one is
            needed, is "milky_way" for that population, and otherwise "toy".
        resolved_term: "conditional", "flow", "paper" or "none". The default is "conditional" for a catalogue
            with masses and distances, or with errors, else "none".
        realisations: Galaxies per evaluation of "direct" and "surrogate".
        method: How "direct" simulates: "binaries", "aggregate" or "reference".
        device: Where "direct" simulates: "cpu" or "cuda".
        sampler: Any of walkers, temperatures, search_generations, warmup_steps, target_ess
            and max_steps, as in --sampler.target_ess=2000.
        truth: A truth.json to mark in the figures. The sampler never sees it.
        seed: Of the chain.
        threads: For all but the emulator itself. The default is every core.
        columns: Of the catalogue, as for `gbflow threshold`.
        units: Likewise.
        key: Likewise.
        names: Likewise.
        fit_prior: The prior under which samples were drawn: "log_uniform" (uniform in ln A), "glass_snr",
            "glass_snr_5" or "erebor_snr". A table with a log_prior column needs none.
        min_confidence: A source whose own confidence is lower goes back to the foreground.
        fineness: 1 to 3. It divides the spacing of the nodes that integrate over the errors.
        generation: Of the residual's TDI, 1 or 2. The default is the one whose noise it rests on.
        sky: Of the residual's foreground. "population" fits its swing through the year, and is the default
            where the population has a sky. "free" allows for any swing, and "isotropic" for none.
        orbit: The constellation's longitude and rotation at t = 0, in radians, as in --orbit.longitude=1.2.
        residual_key: The residual's table in an HDF5 file. The default is obs/tdi.
        f_min: Use only the bins above this frequency, in Hz. The default is all that the spectrum covers.
        f_max: Use only the bins below this frequency, in Hz.
        complete_above: Keep the binaries above this SNR, where any fit is complete, and return the rest to
            the foreground. Use 15 for a real fit's catalogue.
    """
    from gbflow import inference
    from gbflow.inference.likelihood import EMULATED, default_emulator
    from gbflow.reports import page, tables
    from gbflow.simulator.io.outputs import output_folder
    from gbflow.simulator.runtime.errors import InputError, build
    from gbflow.simulator.runtime.jobs import progress_bar

    from .emulator_commands import infer_and_refine
    from .options import read_truth

    if (spectrum is None) == (residual is None):
        raise InputError("give either --spectrum or --residual")
    of_residual: Settings = {"generation": generation, "sky": sky, "orbit": orbit, "key": residual_key}
    if residual is None and any(value is not None for value in of_residual.values()):
        raise InputError("--generation, --sky, --orbit and --residual_key need --residual")
    likelihood, model, chosen, notes = choose_likelihood(
        likelihood, emulator, problem, complete_above is not None
    )
    if refine and likelihood not in EMULATED:
        raise InputError(f"--refine needs the likelihood 'emulator' or 'surrogate', not {likelihood!r}")
    reading = catalogue_options(columns, units, key, names, skip_bad_rows)
    of_fit: Settings = {"fit_prior": fit_prior, "min_confidence": min_confidence, "progress": True}
    warnings.filterwarnings("ignore", "the spectrum covers only")  # it is printed below
    if spectrum is not None:
        observation = inference.Observation.read(spectrum, resolved, chosen, reading, **of_fit)
    else:
        observation = inference.Observation.from_residual(
            residual, resolved, chosen, reading, **of_residual, **of_fit
        )
    observation = observation.within(f_min, f_max)
    if complete_above is not None:
        observation = observation.complete_above(complete_above)
    settings = build(inference.SamplerSettings, sampler, "sampler")
    true_values = None if truth is None else read_truth(truth, chosen)
    options: Settings = {"realisations": realisations, "method": method, "device": device, "threads": threads}
    options["fineness"] = fineness
    with output_folder(
        Path(out), "infer", page.run_files(observation), force or resume, page.OPTIONAL_FIGURES
    ):
        with progress_bar("setting up the integrals", None):
            function = inference.Likelihood(
                observation, likelihood, emulator=model, resolved_term=resolved_term, **options
            )
        for sentence in [*notes, *observation.describe()]:
            print(sentence)
        columns_used = ", ".join(observation.resolved)
        print(f"The resolved term is {function.resolved_term!r}, for the columns {columns_used}.")
        if function._n_uncounted and function._uncertain:
            print(f"{function._n_uncounted:,} binaries fit nowhere in the priors, and are not counted.")
        run = partial(
            inference.infer,
            out=out,
            settings=settings,
            seed=seed,
            truth=true_values,
            force=force,
            progress=True,
        )
        if refine:
            start = emulator or default_emulator(chosen.population_name)
            chain = infer_and_refine(
                run, function, start, Path(out), resume, force, seed=seed, threads=threads
            )
        else:
            chain = run(function, resume=resume)
        page.write_run(Path(out), chain)
    tables.show_comparison(inference.compare({chain.label: chain}))
    print(f"wrote {out}, with report.html")


def calibrate(
    out: str,
    likelihood: str | None = None,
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
    errors: bool,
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
    from gbflow.inference.mcmc.calibration import QUICK_SAMPLER
    from gbflow.reports import check_figures, style, tables
    from gbflow.simulator.io.outputs import output_folder
    from gbflow.simulator.runtime.errors import build

    likelihood, model, chosen, notes = choose_likelihood(likelihood, emulator, problem)
    figures = {f"{name}.png": draw for name, draw in check_figures.CALIBRATION_FIGURES.items()}
    for sentence in notes:
        print(sentence)
    with output_folder(Path(out), "calibrate", figures, force or resume):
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
            errors=errors,
            resolved_term=resolved_term,
            realisations=realisations,
            method=method,
            device=device,
            threads=threads,
        )
        for name, draw in figures.items():
            style.save(draw(result), Path(out, name))
    tables.calibration_table(result.summary(), galaxies).show()
    print(f"A p-value below {result.least_p:.1g} fails. Wrote {out}.")
    return verdict(result)


def compare(runs: list[str], out: str | None = None, emulator: str | None = None, *, force: bool) -> None:
    """Set runs side by side: shifts and widths against the first, and cost.

    Args:
        out: A folder for report.html, which overlays the posteriors, and comparison.json.
        emulator: An emulator, whose loss curves join the report.
    """
    from gbflow import inference
    from gbflow.emulator import Emulator
    from gbflow.reports import tables, write_report
    from gbflow.simulator.io.outputs import output_folder, write_json

    chains = [inference.Chain.load(run) for run in runs]
    distinct = next((n for n in ([c.label for c in chains], runs) if len(set(n)) == len(runs)), None)
    named = dict(zip(distinct or [f"{run} ({i})" for i, run in enumerate(runs, 1)], chains, strict=True))
    comparison = inference.compare(named)
    if out:
        with output_folder(Path(out), "compare", ["report.html", "comparison.json"], force):
            model = Emulator.load(emulator) if emulator else None
            write_report(Path(out, "report.html"), named, emulator=model, force=force)
            write_json(Path(out, "comparison.json"), comparison)
    tables.show_comparison(comparison)
    for message in comparison["warnings"]:
        warnings.warn(message, stacklevel=1)
    if out:
        print(f"wrote {Path(out, 'report.html')}")
