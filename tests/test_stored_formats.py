"""Files written by earlier releases open whole. Never rewrite them or `expected.json`; only add."""

import json
from pathlib import Path

import numpy as np
import pytest

from gbflow.emulator import Emulator
from gbflow.inference import Chain
from gbflow.reports import write_report
from gbflow.simulator import TrainingSet, storage

FOLDER = Path(__file__).parent / "data/formats"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.parametrize(("kind", "newest"), storage.FORMAT_VERSIONS.items())
def test_every_format_version_has_a_file(kind, newest):
    for version in range(1, newest + 1):
        header = storage.read_header(FOLDER / f"{kind.replace(' ', '_')}_v{version}.h5", kind)
        assert header.format_version == version


def test_training_set_v1():
    stored = TrainingSet.load(FOLDER / "training_set_v1.h5")
    assert list(stored.problem.priors) == ["mass_mean", "mass_std", "separation_slope", "snr_threshold"]
    for name, values in EXPECTED["training_set_v1"].items():
        assert getattr(stored, name).tolist() == values


def test_emulator_v1_still_means_the_same_law():
    emulator, expected = Emulator.load(FOLDER / "emulator_v1.h5"), EXPECTED["emulator_v1"]
    log_prob = emulator.log_prob({"mass_mean": 0.7}, expected["n_resolved"], expected["foreground"])
    np.testing.assert_allclose(log_prob, expected["log_prob"], atol=1e-3, rtol=0)
    assert len(emulator.metadata["history"]) == 3


def test_chain_v1(tmp_path):
    chain, expected = Chain.load(FOLDER / "chain_v1.h5"), EXPECTED["chain_v1"]
    np.testing.assert_allclose(chain.flat.mean(axis=0), expected["mean"], rtol=1e-12)
    assert chain.log_likelihood[-1].tolist() == expected["log_likelihood"]
    assert chain.observation.n_resolved.tolist() == expected["n_resolved"]
    assert chain.observation.psd.tolist() == expected["psd"]
    assert chain.predicted.n_resolved.tolist() == expected["predicted"]
    write_report(tmp_path / "report.html", {"old": chain})
    assert "has not converged" in (tmp_path / "report.html").read_text(encoding="utf-8")
