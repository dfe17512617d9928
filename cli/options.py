"""What several commands share: the problem's options, and how a verdict is given."""

import warnings
from typing import Any

Settings = dict[str, Any]


def problem_options(
    population: Settings | list[str] | str | None = None,
    parameters: Settings | None = None,
    grid: Settings | None = None,
    detector: Settings | None = None,
    fixed_total: bool | None = None,
    convention: str | None = None,
) -> None:
    """The problem. What is left out keeps its default.

    Args:
        population: "toy", "milky_way", "black_holes" or "lmc"; FILE.py:CLASS, which is imported;
            {catalogues: TABLE}; {sources: ..., space: ...};
            or {components: [...], shared: [...], optional: [...]}.
        parameters: Per name, a number to fix it, "free", or a prior: {law, low, high}.
        grid: f_min, f_max and bin_width, in Hz.
        detector: years, and arm_length in metres.
        fixed_total: Draw exactly n_binaries in place of a Poisson number.
        convention: "physical", which is what LISA would see, or "paper". The default is the population's own.
    """


def read_problem(options: Settings | None, stored: Any = None) -> Any:
    """The problem that the options describe. What they leave out is as in `stored`, or else the default."""
    from gbflow.simulator import Problem

    description = stored.to_dict() if stored else {}
    for key, value in (options or {}).items():
        if value is not None:
            is_merged = isinstance(value, dict) and key != "population"
            description[key] = description.get(key, {}) | value if is_merged else value
    return Problem(**description)


def load_code(population: list[str] | str | None) -> None:
    """Import the classes that a stored problem names, now that the user has named them too."""
    from gbflow.simulator.populations.user import UserPopulation

    for place in [population] if isinstance(population, str) else population or []:
        UserPopulation.load(place)


def choose_likelihood(
    likelihood: str | None, emulator: str | None, options: Settings, is_cut: bool = False
) -> tuple[str, Any, Any, list[str]]:
    """The likelihood's name, any emulator that it needs, the problem, and a sentence on an unusual default.

    An emulator supplies the problem, and the options may narrow or fix what it leaves free.
    """
    from gbflow.emulator import Emulator
    from gbflow.inference.likelihood import EMULATED, default_emulator, default_likelihood
    from gbflow.simulator import InputError

    notes = []
    if likelihood is None:
        likelihood, reason = default_likelihood(None if emulator else read_problem(options), emulator, is_cut)
        if reason:
            notes.append(f"The likelihood is {likelihood!r}, which needs no training, because {reason}.")
    name = emulator or (
        default_emulator((options or {}).get("population")) if likelihood in EMULATED else None
    )
    model = Emulator.load(name) if name else None
    population = (options or {}).get("population")
    if model and not emulator and population not in (None, model.problem.population_name):
        raise InputError(
            f"the likelihood {likelihood!r} needs an emulator of the population "
            f"{read_problem(options).population_name}; train one and give --emulator, or give --likelihood "
            "analytic if it has a density, or direct"
        )
    problem = read_problem(options, model and model.problem)
    if likelihood not in EMULATED:
        return likelihood, None, problem, notes
    if model:
        model.problem.require_covers(problem, f"the emulator {name!r}", "the given problem")
    return likelihood, model, problem, notes


def catalogue_options(
    columns: Settings | None, units: Settings | None, key: str | None, names: Any, skip_bad_rows: bool
) -> Any:
    from gbflow.simulator import CatalogueOptions

    listed = [name.strip() for name in names.split(",")] if isinstance(names, str) else names
    return CatalogueOptions(columns or {}, units or {}, key, listed, skip_bad_rows)


def verdict(result: Any) -> bool:
    for message in result.warnings:
        warnings.warn(message, stacklevel=1)
    print("PASS" if result.passed else "FAIL")
    return result.passed
