"""The commands `simulate`, `observe`, `threshold` and `info`, and the helpers that all commands share.

Importing this module does not import PyTorch or Matplotlib. A command that needs them imports them itself.
"""

import json
import warnings
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from gbflow.reports import tables
from gbflow.simulator import CatalogueOptions, InputError, Problem, threshold_catalogue, write_training_set
from gbflow.simulator.detectors.description import changed_detector
from gbflow.simulator.io import outputs
from gbflow.simulator.io.formats import require_each_once
from gbflow.simulator.problem import FIELDS
from gbflow.simulator.runtime.errors import check_count, check_mapping
from gbflow.simulator.selection.selection import crowding
from gbflow.simulator.sets.generation import unfinished_path

from .options import CatalogueFlags, Flags, Info, Observe, Settings, Simulate, Threshold


def read_problem(options: Settings | None, stored: Problem | None = None) -> Problem:
    """Build the problem that the options describe. What they leave out comes from `stored`, if given."""
    return Problem(**overridden(stored.to_dict() if stored else {}, options))


def overridden(description: Settings, options: Settings | None) -> Settings:
    """Return a problem's settings, with these options in place of its own."""
    description = dict(description)
    for key, value in check_mapping(options or {}, FIELDS, "problem").items():
        if key == "detector" and value is not None:
            description[key] = changed_detector(description.get(key, {}), value)
        elif value is not None:
            is_merged = isinstance(value, dict) and key != "population"
            description[key] = description.get(key, {}) | value if is_merged else value
    return description


def catalogue_options(flags: CatalogueFlags) -> CatalogueOptions:
    """Return the options for reading a catalogue that the flags give."""
    names = [name.strip() for name in flags.names.split(",")] if isinstance(flags.names, str) else flags.names
    return CatalogueOptions(flags.columns or {}, flags.units or {}, flags.key, names, flags.skip_bad_rows)


def optional_folder(
    flags: Flags, command: str, names: Iterable[str], stale: Iterable[str] = ()
) -> AbstractContextManager[None]:
    """Hold the folder `flags.out` as `outputs.output_folder` does, or do nothing if it was not given."""
    if not flags.out:
        return nullcontext()
    return outputs.output_folder(Path(flags.out), command, names, flags.force, stale)


def warn(messages: Iterable[str]) -> None:
    """Issue each message that is not empty as a warning."""
    for message in filter(None, messages):
        warnings.warn(message, stacklevel=2)


def verdict(result: Any) -> bool:
    """Print the warnings and the verdict of a validation or a calibration, and return whether it passed."""
    warn(result.warnings)
    print("PASS" if result.passed else "FAIL")
    return result.passed


def simulate(flags: Simulate) -> None:
    """Write a training set and its data card."""
    from gbflow.reports.cards import write_data_card

    path = Path(flags.out)
    card, picture = outputs.card_paths(path)
    is_started = path.exists() or unfinished_path(path).exists()
    outputs.refuse_existing([card, picture], flags.force, may_update=is_started)
    with outputs.single_writer(path), outputs.together([path, card, picture]):
        write_training_set(
            path,
            read_problem(flags.problem),
            points=check_count(flags.points, "points"),
            resume=flags.resume or not card.exists(),  # a run stopped just before its card is unfinished too
            progress=True,
            **flags.pick("realisations", "bins_per_point", "binaries_per_bin", "design", "errors", "seed"),
            **flags.pick("method", "device", "threads", "scheduler", "force"),
        )
        write_data_card(path)
    print(f"wrote {flags.out} and {card}")


def observe(flags: Observe) -> None:
    """Write a mock observation, with its true hyperparameters in `truth.json`."""
    from gbflow.inference import mocks
    from gbflow.inference.io.origin import CONVENTION_FILE
    from gbflow.inference.observation import observation_files

    out = Path(flags.out)
    options = catalogue_options(flags)
    settings = flags.problem or {}
    if flags.catalogue is None and options != CatalogueOptions():
        raise InputError("--columns, --units, --key, --names and --skip_bad_rows need --catalogue")
    if flags.catalogue is not None and not settings.get("population"):
        settings = settings | {"population": "milky_way"}
    problem = mocks.with_interaction_parameters(read_problem(settings), flags.params)
    written = [*observation_files(problem), "truth.json", *["residual.h5"] * flags.residual]
    with outputs.output_folder(out, "observe", written, flags.force, stale=["residual.h5", CONVENTION_FILE]):
        observation = mocks.observe(
            problem=problem,
            residual=out / "residual.h5" if flags.residual else None,
            fit=flags.fit or ({} if flags.imperfect else None),
            options=options,
            progress=True,
            **flags.pick("params", "catalogue", "sigma_dex", "measured", "errors"),
            **flags.pick("gaps", "generation", "seed", "force"),
        )
        truth = {name: float(value) for name, value in problem.complete(flags.params).items()}
        truth = {name: value for name, value in truth.items() if name not in problem._unused}
        if flags.catalogue is not None:  # the population's own hyperparameters played no part
            truth = {name: truth[name] for name in mocks.DETECTION_PARAMETERS}
        observation.write(out, force=flags.force)
        record = {"parameters": truth, "problem": problem.to_dict()} | flags.pick("sigma_dex", "seed")
        outputs.write_json(out / "truth.json", record)
    warn([crowding(observation.n_resolved, problem.grid, problem.detector, "the mock")])
    for sentence in observation.describe():
        print(sentence)
    print(f"wrote {flags.out}, with {observation.n_resolved.sum():,} resolved binaries")


def threshold(flags: Threshold) -> None:
    """Divide catalogues into resolved binaries and a foreground, and print how they were read."""
    from gbflow.reports import catalogue

    problem = read_problem(flags.problem)
    require_each_once(flags.files)
    written = catalogue.FILES + catalogue.WAVEFORM_FILES * flags.waveforms
    with optional_folder(flags, "threshold", written, stale=catalogue.WAVEFORM_FILES):
        result = threshold_catalogue(
            flags.files,
            problem=problem,
            options=catalogue_options(flags),
            noise_psd=flags.noise or None,
            both_conventions=True,
            progress=True,
            **flags.pick("snr_threshold", "seed", "waveforms"),
        )
        report = catalogue.ThresholdReport(result, flags.iterative)
        if flags.out:
            report.write(Path(flags.out), flags.seed)
    for table in report.tables():
        table.show(stderr=flags.json)
    print(json.dumps(report.summary) if flags.json else "\n".join(report.sentences()))
    if flags.out and not flags.json:
        print(f"wrote {flags.out}")


def info(flags: Info) -> None:
    """Print what a file holds, and how it was made."""
    path: Any = flags.file
    if path.isidentifier():  # only a bare name can be a shipped emulator, so a path need not wait for PyTorch
        from gbflow.emulator.model import locate

        path = locate(path)
    description = tables.describe_file(Path(path))
    if flags.json:
        print(json.dumps(description, indent=2))
    else:
        tables.show_description(description)
