"""The commands that simulate or split galaxies, and `info`."""

import json as json_format
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from .options import Settings, catalogue_options, read_problem


def simulate(
    out: str,
    points: float = 100_000,
    realisations: int = 1,
    bins_per_point: int | None = None,
    binaries_per_bin: int = 0,
    seed: int = 0,
    method: str | None = None,
    device: str = "cpu",
    threads: int | None = None,
    scheduler: str | None = None,
    design: str = "even",
    *,
    problem: Settings,
    errors: bool,
    resume: bool,
    force: bool,
) -> None:
    """Write a training set and its data card.

    Args:
        out: The HDF5 file to write. The same command again finishes it if stopped, or repairs it.
        points: Parameter points, drawn from the priors.
        realisations: Galaxies per point.
        bins_per_point: Simulate only this many of the grid's bins at each point.
        binaries_per_bin: Also keep up to this many of each bin's resolved binaries, to train their flow.
        seed: The same seed gives the same set, on any number of threads or machines.
        method: "aggregate", "binaries" or "reference". The default is the first that applies.
        device: "cpu" or "cuda".
        threads: The default is every core, or 1 per task on a cluster.
        scheduler: The address of a Dask scheduler. The default is to work in this process.
        design: "even", or "focused" for more points near the priors' edges and more bins at low frequency.
    """
    from gbflow.reports.cards import write_data_card
    from gbflow.simulator import write_training_set
    from gbflow.simulator.io.outputs import card_paths, refuse_existing, single_writer, together
    from gbflow.simulator.runtime.errors import check_count
    from gbflow.simulator.sets.generation import unfinished_path

    path = Path(out)
    cards = card_paths(Path(out))
    refuse_existing(cards, force, may_update=path.exists() or unfinished_path(path).exists())
    with single_writer(path), together([path, *cards]):
        write_training_set(
            path,
            read_problem(problem),
            points=check_count(points, "points"),
            realisations=realisations,
            bins_per_point=bins_per_point,
            binaries_per_bin=binaries_per_bin,
            seed=seed,
            method=method,
            device=device,
            threads=threads,
            scheduler=scheduler,
            design=design,
            errors=errors,
            resume=resume or not cards[0].exists(),  # a run stopped just before its card is unfinished too
            force=force,
            progress=True,
        )
        write_data_card(path)
    print(f"wrote {out} and {cards[0]}")


def observe(
    out: str,
    params: Settings | None = None,
    sigma_dex: float = 0.2,
    seed: int = 0,
    gaps: float = 0.0,
    generation: int = 1,
    fit: Settings | None = None,
    catalogue: str | None = None,
    columns: Settings | None = None,
    units: Settings | None = None,
    key: str | None = None,
    names: list[str] | str | None = None,
    *,
    problem: Settings,
    imperfect: bool = False,
    skip_bad_rows: bool = False,
    residual: bool,
    measured: bool,
    errors: bool,
    force: bool,
) -> None:
    """Write a mock observation: spectrum.csv, resolved.csv and truth.json.

    Args:
        out: The folder to write in.
        params: The true parameters, as in --params.mass_mean=0.7. Those left out are fiducial.
        sigma_dex: The error of each bin's log10 PSD.
        seed: Of the galaxy and the errors.
        gaps: With --residual, the share of the time that is lost.
        generation: With --residual, that of the TDI: 1 or 2.
        fit: How the fit is imperfect: half_snr, snr_width, half_crowding and false_share, as in
            --fit.half_snr=10. It implies --imperfect.
        catalogue: A table of true values to take as the galaxy. The default problem is then milky_way's.
        columns: Of that table, as for `gbflow threshold`.
        units: Likewise.
        key: Likewise.
        names: Likewise.
    """
    from gbflow import inference
    from gbflow.inference.mocks import DETECTION, with_interaction_of
    from gbflow.inference.observation import CONVENTION_FILE, observation_files
    from gbflow.simulator import CatalogueOptions, InputError
    from gbflow.simulator.io.outputs import output_folder, write_json
    from gbflow.simulator.selection.selection import crowding

    reading = catalogue_options(columns, units, key, names, skip_bad_rows)
    if catalogue is None and reading != CatalogueOptions():
        raise InputError("--columns, --units, --key, --names and --skip_bad_rows need --catalogue")
    if catalogue is not None and not (problem or {}).get("population"):
        problem = (problem or {}) | {"population": "milky_way"}
    chosen = with_interaction_of(read_problem(problem), params)
    written = [*observation_files(chosen), "truth.json", *["residual.h5"] * residual]
    with output_folder(Path(out), "observe", written, force, stale=["residual.h5", CONVENTION_FILE]):
        observation = inference.observe(
            params,
            problem=chosen,
            sigma_dex=sigma_dex,
            seed=seed,
            measured=measured,
            errors=errors,
            residual=Path(out, "residual.h5") if residual else None,
            gaps=gaps,
            generation=generation,
            force=force,
            progress=True,
            fit=fit or ({} if imperfect else None),
            catalogue=catalogue,
            options=reading,
        )
        truth = {name: float(value) for name, value in chosen.complete(params).items()}
        if catalogue is not None:
            truth = {name: truth[name] for name in DETECTION}
        observation.write(out, force=force)
        write_json(
            Path(out, "truth.json"),
            {"parameters": truth, "problem": chosen.to_dict(), "sigma_dex": sigma_dex, "seed": seed},
        )
    if message := crowding(observation.n_resolved, chosen.grid, chosen.detector, "the mock"):
        warnings.warn(message, stacklevel=1)
    for sentence in observation.describe():
        print(sentence)
    print(f"wrote {out}, with {observation.n_resolved.sum():,} resolved binaries")


def threshold(
    files: list[str],
    out: str | None = None,
    snr_threshold: float | str | None = None,
    noise: str | None = None,
    columns: Settings | None = None,
    units: Settings | None = None,
    key: str | None = None,
    names: list[str] | str | None = None,
    seed: int = 0,
    *,
    problem: Settings,
    skip_bad_rows: bool,
    iterative: bool,
    waveforms: bool,
    json: bool,
    force: bool,
) -> None:
    """Split catalogues of binaries into resolved ones and a foreground.

    Args:
        out: A folder for foreground.csv, resolved.csv, threshold.png and summary.json. With --waveforms it
            also gets subtracted.csv and residual.h5.
        snr_threshold: A number, or a table of frequency and snr_threshold. The default is 7.
        noise: A table of frequency and either psd or sensitivity, in place of LISA's noise.
        columns: The column of a quantity, as in --columns.distance=dist_sun. null ignores the quantity.
        units: The unit of a quantity or column, as in --units.period=min.
        key: The table to read in an HDF5 or FITS file that has several.
        names: The columns of a file with no header, as in --names=frequency,amplitude.
        seed: Of each binary's own threshold, if snr_scatter is above 0; and of the waveforms' missing angles
            and the residual's noise.
    """
    from gbflow.reports import catalogue
    from gbflow.simulator import threshold_catalogue
    from gbflow.simulator.io.formats import require_each_once
    from gbflow.simulator.io.outputs import output_folder

    chosen = read_problem(problem)
    require_each_once(files)
    written = catalogue.FILES + catalogue.WAVEFORM_FILES * waveforms
    with (
        output_folder(Path(out), "threshold", written, force, catalogue.WAVEFORM_FILES)
        if out
        else nullcontext()
    ):
        split = threshold_catalogue(
            files,
            problem=chosen,
            options=catalogue_options(columns, units, key, names, skip_bad_rows),
            noise_psd=noise or None,
            snr_threshold=snr_threshold,
            seed=seed,
            both_conventions=True,
            waveforms=waveforms,
            progress=True,
        )
        if out:
            catalogue.write(split, Path(out), iterative, seed)
    summary = catalogue.summary(split, iterative)
    for table in (
        *(catalogue.understood(source, chosen.convention) for source in split.sources),
        catalogue.counts(split.sources),
    ):
        table.show(stderr=json)
    if json:
        print(json_format.dumps(summary))
        return
    print(f"{summary['n_resolved']:,} of {summary['n_binaries']:,} binaries are resolved, on {chosen.grid}.")
    print(f"That, like all the outputs, is in the {chosen.convention} convention (--problem.convention).")
    print(catalogue.verdict(split))
    if summary["n_above"]:
        print(
            f"Neither counts the {summary['n_above']:,} above that band; raise --problem.grid.f_max for them."
        )
    for line in catalogue.cross_checks(split, iterative):
        print(line)
    if out:
        print(f"wrote {out}")


def info(file: str, *, json: bool) -> None:
    """Say what a training set, emulator or chain holds, and how it was made."""
    from gbflow.reports.tables import describe, description_tables

    path: Any = file
    if file.isidentifier():  # only a name can be shipped, and a path need not wait for torch
        from gbflow.emulator.model import locate

        path = locate(file)
    description = describe(Path(path))
    if json:
        print(json_format.dumps(description, indent=2))
    else:
        for table in description_tables(description):
            table.show()
