"""Posterior samples of four binaries, and the catalogue with errors that every format of them must give."""

import numpy as np
import pandas as pd
import pytest

from gbflow.inference import Observation
from gbflow.simulator import CatalogueOptions
from tests.inference.io.fit_outputs import NAMES, SAMPLES, SOURCES, samples_of


@pytest.fixture(scope="session")
def true(measured):
    return pd.DataFrame(measured.resolved)[:SOURCES]


@pytest.fixture(scope="session")
def chains(true):
    rng = np.random.default_rng(0)
    return {name: samples_of(true.iloc[k], SAMPLES, rng) for k, name in enumerate(NAMES)}


@pytest.fixture(scope="session")
def long_table(chains):
    return pd.concat([chain.assign(source=name) for name, chain in chains.items()], ignore_index=True)


@pytest.fixture(scope="session")
def spectrum(measured, tmp_path_factory):
    measured.write(folder := tmp_path_factory.mktemp("mock"))
    return folder / "spectrum.csv"


@pytest.fixture(scope="session")
def read(measured, spectrum):
    def read(resolved, fit_prior="log_uniform", **options):
        return Observation.read(
            spectrum, resolved, measured.problem, CatalogueOptions(**options), fit_prior=fit_prior
        )

    return read


@pytest.fixture(scope="session")
def expected(long_table, read):
    return read(long_table.drop(columns="log_prior"))
