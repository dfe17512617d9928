"""The catalogue of resolved binaries: its kind, its validation, and selecting and joining its rows."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from astropy import units

from gbflow.inference.catalogue import Kind, ResolvedCatalogue
from gbflow.simulator import InputError

pytestmark = pytest.mark.filterwarnings("error")


def test_a_catalogue_is_a_dict_of_columns_that_knows_its_kind(observation, measured):
    assert isinstance(observation.resolved, dict)
    assert observation.resolved.kind is Kind.TRUE_VALUES and measured.resolved.kind is Kind.WITH_ERRORS
    observables = observation.resolved.observables(observation.problem)
    assert observables.kind is Kind.OBSERVABLES
    np.testing.assert_allclose(observables.strain(observation.problem), observation.strain)
    again = ResolvedCatalogue.from_array(observables.to_array())
    assert all(np.array_equal(again[name], observables[name]) for name in observables)


def test_names_follow_their_rows_and_survive_a_pickle(measured):
    named = replace(measured, names=range(len(measured.bins)))
    part = pickle.loads(pickle.dumps(named.within(4.25e-3, 4.35e-3)))
    assert part.resolved.kind is Kind.WITH_ERRORS and part.names.tolist() == part.resolved.names.tolist()
    np.testing.assert_array_equal(measured.frequency[part.names.astype(int)], part.frequency)


def test_joining_fills_missing_columns_and_names_the_first_repeat():
    signal = {"frequency": np.array([1e-3, 2e-3]), "strain": np.ones(2), "strain_error": np.ones(2)}
    first = ResolvedCatalogue(signal | {"effective_samples": np.ones(2)}, np.array(["a", "b"]), "one")
    second = ResolvedCatalogue(signal, np.array(["c", "d"]), "two").rows([1])
    with pytest.warns(UserWarning, match="two: 1 binaries repeat an earlier one, first d"):
        whole = ResolvedCatalogue.joined([first, second])
    assert whole.names.tolist() == ["a", "b", "d"]
    np.testing.assert_array_equal(whole["effective_samples"], [1, 1, np.nan])


def test_columns_of_different_lengths_are_refused(observation):
    with pytest.raises(InputError, match="distance must have one value for each binary"):
        replace(observation, resolved=observation.resolved | {"distance": [8.0]})


def test_columns_from_python_are_checked(measured):
    table = pd.DataFrame(measured.resolved)[:100]
    error = np.degrees(table["sky_error"].to_numpy()) * units.deg
    masked = np.ma.array(table["frequency_derivative"], mask=np.arange(100) == 0)
    given = replace(measured, resolved=dict(table) | {"sky_error": error, "frequency_derivative": masked})
    table.loc[0, "frequency_derivative"] = np.nan
    assert list(given.resolved) == list(table)
    for name, values in given.resolved.items():
        np.testing.assert_allclose(values, table[name], rtol=1e-9)
    with pytest.raises(InputError, match="needs the column sky_error"):
        replace(measured, resolved=table.drop(columns="sky_error"))
    with pytest.raises(InputError, match="unknown column beside strain_error: 'mass_1'"):
        replace(measured, resolved=table.assign(mass_1=1.0))
    with pytest.raises(InputError, match="2 names for"):
        replace(measured, names=["a", "b"])
