"""Programs written against the released main keep working, with the same results. Never edit its data."""

import inspect
import json
import re
from functools import reduce
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from gbflow.cli import main
from gbflow.inference import Likelihood, Observation
from gbflow.inference.data.observation import EXAMPLE
from gbflow.simulator import Simulator

FOLDER = Path(__file__).parent / "data/released"
INTERFACE, VALUES = (json.loads((FOLDER / f"{name}.json").read_text()) for name in ("interface", "values"))


def test_every_name_keeps_its_arguments_in_their_order():
    for name, arguments in INTERFACE["names"].items():
        package, *path = name.split(".")
        found = reduce(getattr, path, import_module(f"gbflow.{package}"))
        if released := arguments.split():
            now = inspect.signature(found).parameters
            assert [each for each in now if each in released] == released, name
            added = [now[each] for each in now if each not in (*released, "self")]
            assert all(each.default is not each.empty for each in added), name


@pytest.mark.parametrize("command", INTERFACE["flags"])
def test_every_command_keeps_its_flags(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert set(INTERFACE["flags"][command].split()) <= set(re.findall(r"--[a-z_.]+", capsys.readouterr().out))


def test_the_examples_imports_work():
    from gbflow.simulator.waveform import STRAIN_PER_AMPLITUDE, frequency, strain

    binary = {"period": np.array([1e3]), "amplitude": np.array([1e-22])}
    assert frequency(binary) == 2e-3 and strain(binary) == STRAIN_PER_AMPLITUDE * 1e-22


@pytest.mark.parametrize("kind", VALUES["log_likelihood"])
def test_the_likelihoods_have_the_same_shape_about_the_peak(kind):
    """At steps of 1 σ. A difference of 0.05 there would move the peak by at most 0.05 σ."""
    name, term = kind.split()
    observation = Observation.read(EXAMPLE / "spectrum.csv", EXAMPLE / "resolved.csv")
    points = observation.problem.unstack(np.array(VALUES["points"]))
    values = Likelihood(observation, name, resolved_term=term)(points)
    np.testing.assert_allclose(values - values[0], VALUES["log_likelihood"][kind], atol=0.05)


def test_a_seed_gives_the_same_toy_galaxy():
    """But for a bin or two in which another processor rounds differently."""
    assert (Simulator().sample(seed=1).n_resolved[0] != VALUES["n_resolved"]).sum() <= 3
