"""What several commands share: the problem's options, and how a verdict is given.

Read `--config` files, however they were saved, and hand their contents to the parser.
"""

import json
import warnings
from argparse import ArgumentError
from collections.abc import Iterator
from typing import Any

import yaml

MAX_BYTES = 1_000_000
MAX_VALUES = 100_000
MAX_DEPTH = 20

_LIGHTNING_CLASSES = {
    "callbacks": ("EarlyStopping", "LearningRateMonitor", "ModelCheckpoint", "Timer"),
    "loggers": ("CSVLogger", "MLFlowLogger", "TensorBoardLogger", "WandbLogger"),
    "strategies": ("DDPStrategy",),
}
_SAFE_CLASSES = {
    f"{prefix}{name}"
    for module, names in _LIGHTNING_CLASSES.items()
    for name in names
    for prefix in ("", f"lightning.pytorch.{module}.")
}
_KEYS_THAT_NAME_CLASSES = {"callbacks", "logger", "profiler", "plugins", "strategy", "accelerator"}


def configuration_files(arguments: list[str]) -> list[str]:
    return _files_and_others(arguments)[0]


def _files_and_others(arguments: list[str]) -> tuple[list[str], list[str]]:
    files = []
    others = []
    words = iter(arguments)
    for word in words:
        flag, equals, path = word.partition("=")
        if flag in ("--config", "-c"):
            files.append(path if equals else next(words, ""))
        else:
            others.append(word)
    return files, others


def inline_configuration(arguments: list[str]) -> list[str]:
    """Replace each configuration file by its checked contents, placed first so that flags override it."""
    files, others = _files_and_others(arguments)
    subcommand = others[:1] if others[:1] == ["fit"] else []
    inlined = [f"--config={json.dumps(read_mapping(path), default=str)}" for path in files]
    return [*subcommand, *inlined, *others[len(subcommand) :]]


class _UniqueKeyLoader(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"{key.value!r} is set twice", problem_mark=key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def read_mapping(path: str) -> dict[str, Any]:
    """A YAML or JSON file of names and values. Only `problem.population` can name code to import."""
    from gbflow.simulator.io.text import read_text

    if not path:
        raise ArgumentError(None, "--config needs a file")
    try:
        content = yaml.load(read_text(path, MAX_BYTES).expandtabs(2).replace("\xa0", " "), _UniqueKeyLoader)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", error)
        raise ArgumentError(None, f"{path}{f', line {mark.line + 1}' if mark else ''}: {problem}") from None
    if not content:
        raise ArgumentError(None, f"{path} is empty")
    if not isinstance(content, dict):
        raise ArgumentError(None, f"{path} must map names to values, as in `seed: 1`")
    for count, (keys, value) in enumerate(_leaves(content, ())):
        if count > MAX_VALUES or len(keys) > MAX_DEPTH:
            raise ArgumentError(
                None, f"{path} passes the limit of {MAX_VALUES:,} values or {MAX_DEPTH} levels"
            )
        if _could_import(keys, value):
            message = f"{'.'.join(keys)} is {value!r}, but a file may name no other code or configuration"
            raise ArgumentError(None, f"{path}: {message}; pass it as a flag")
    return content


def read_truth(path: str, problem: Any) -> Any:
    """The true parameters in a truth.json. It warns of what the analysis assumes that the truth denies."""
    from gbflow.simulator import InputError, Problem
    from gbflow.simulator.detectors.errors import INTERACTION
    from gbflow.simulator.problem import differences

    content = read_mapping(path)
    values = content.get("parameters", content)
    if isinstance(values, dict):
        values = {n: v for n, v in values.items() if n in problem.parameters or n not in INTERACTION}
    point = problem.complete(values)
    assumed = problem.to_dict() | {"parameters": problem.fixed}
    true = Problem.from_dict(content["problem"]).to_dict() if "problem" in content else dict(assumed)
    if true["convention"] != problem.convention:
        raise InputError(
            f"{path} is in the {true['convention']} convention, "
            f"but this analysis is in the {problem.convention} one"
        )
    true["parameters"] = {name: point[name].tolist() for name in problem.fixed}
    for field, theirs, ours in differences(true, assumed):
        warnings.warn(f"{path} has {field} {theirs}, but this analysis assumes {ours}", stacklevel=2)
    return values


def _leaves(value: Any, keys: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    if len(keys) > MAX_DEPTH or not value or not isinstance(value, dict | list):
        yield keys, value
    else:
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _leaves(item, (*keys, *str(key).rstrip("+").split(".")))


def _could_import(keys: tuple[str, ...], value: Any) -> bool:
    """Whether jsonargparse could take this value as a class path, or as another file to read."""
    if not isinstance(value, str) or value in _SAFE_CLASSES:
        return False
    last = next((key for key in reversed(keys) if not key.isdigit()), "")
    if last in _KEYS_THAT_NAME_CLASSES:
        return not value.isidentifier() or not value.islower()
    return last in ("class_path", "config", "trainer", "fit", "init_args") or "class_path" in value


Settings = dict[str, Any]


def problem_options(
    population: Settings | list[str] | str | None = None,
    parameters: Settings | None = None,
    grid: Settings | None = None,
    detector: Settings | str | None = None,
    fixed_total: bool | None = None,
    convention: str | None = None,
) -> None:
    """The problem. What is left out keeps its default.

    Args:
        population: "milky_way", "large_magellanic_cloud", "toy", "black_holes" or "lmc";
            FILE.py:CLASS, which is imported; {catalogues: TABLE}; {sources: ..., space: ...};
            or {components: [...], shared: [...], optional: [...]}.
        parameters: Per name, a number to fix it, "free", or a prior: {law, low, high}.
        grid: f_min, f_max and bin_width, in Hz.
        detector: name ("lisa", "taiji" or "tianqin"); years; arm_length in metres; and noise, the file of
            a noise curve.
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
            if key == "detector" and is_merged and "name" in value and stored:
                is_merged = value["name"] == stored.detector.name  # another detector has other arms
            description[key] = description.get(key, {}) | value if is_merged else value
    return Problem(**description)


def load_code(population: list[str] | str | None) -> None:
    """Import the classes that a stored problem names, now that the user has named them too."""
    from gbflow.simulator.populations.user import UserComponent

    for place in [population] if isinstance(population, str) else population or []:
        UserComponent.load(place)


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
