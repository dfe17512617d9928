"""Files in real tools' layouts. They hold the same 40 binaries, of which a separate implementation
resolves 29 with their inclinations and 33 without."""

import csv
import json
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from gbflow.cli import main
from gbflow.inference import Observation
from gbflow.inference.data.observation import EXAMPLE
from gbflow.inference.mcmc import run
from gbflow.simulator import threshold_catalogue

CASES = Path(__file__).parents[1] / "data/cases"
MASSES = "'--columns.mass_1=Mass(1)' '--columns.mass_2=Mass(2)'"
ECCENTRIC = "10 of 40 binaries have an eccentricity"
FALSE_CAUSES = "has no header", "truncated", "damaged", "not a text file", "--force"


@pytest.fixture
def gbflow(tmp_path, monkeypatch, capsys):
    """Gives the exit status, what was printed, and the warnings and errors."""
    monkeypatch.chdir(tmp_path)
    for file in CASES.iterdir():
        Path(file.name).symlink_to(file)

    def call(line):
        capsys.readouterr()
        status = main(shlex.split(line))
        printed, errors = capsys.readouterr()
        return status, printed, "\n".join(x for x in errors.splitlines() if x.startswith("gbflow: "))

    return call


@pytest.mark.parametrize(
    ("arguments", "resolved", "warning"),
    [
        ("clean.csv", 29, ""),
        (f"01_compas.h5 {MASSES} --columns.separation=SemiMajorAxis@DCO", 33, ECCENTRIC),
        ("01_compas.h5", 33, ECCENTRIC),
        ("01_compas.csv", 33, ECCENTRIC),
        (f"01_compas.csv {MASSES}", 33, ECCENTRIC),
        ("02_mojito.h5", 29, ""),
        ("02_mojito.h5 --columns.frequency=GW22FrequencySSBFrame", 29, ""),
        ("03_blip.txt", 33, "is taken as the amplitude A"),
        ("03_blip.txt --columns.amplitude=h", 33, ""),
        ("06_glass_vb.dat", 29, ""),
        ("06_glass_params.dat", 29, ""),
        ("07_index_fixed.h5", 29, ""),
        ("07_index_table.h5", 29, ""),
        ("07_index_no_label.csv", 29, "start with an index"),
        ("08_commented.dat --names=id,mass_1,mass_2,period,distance --units.period=day", 33, ""),
        ("10_period.csv", 33, ""),
        ("10_period.csv '--columns.period=Period (min)'", 33, ""),
        ("10_two_periods.csv '--columns.period=Period (min)'", 33, ""),
        ("11_cosmic_fixed.h5", 33, ""),
        ("11_cosmic_table.h5", 33, ""),
        ("12_merged.csv --skip_bad_rows", 33, "left out 3 rows"),
        ("clean.csv --noise 13_noise_no_header.txt", 21, "taken as frequency in Hz and S_n"),
        ("v1_newline_in_name.csv", 29, ""),
    ],
)
def test_it_reads_and_its_own_output_reads_again(gbflow, arguments, resolved, warning):
    status, printed, messages = gbflow(f"threshold {arguments} --json --out out")
    assert status == 0 and json.loads(printed)["n_resolved"] == resolved
    assert warning in messages if warning else not messages

    status, printed, _ = gbflow("threshold out/resolved.csv --json")
    assert status == 0 and json.loads(printed)["n_binaries"] == resolved


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("clean.csv --noise 04_tdi_a.csv", ["TDI A or E in fractional frequency"]),
        ("clean.csv --noise 04_tdi_aet.csv", ["TDI"]),
        ("08_unknown_names.csv", ["ID, MassA, MassB, PSetTodayHours, RRelkpc", "--columns"]),
        ("08_commented.dat", ["--names"]),
        ("10_two_periods.csv", ["'Period (day)' and 'Period (min)'"]),
        ("12_merged.csv", ["--skip_bad_rows"]),
        ("v2_total_row.csv", ["'Total'"]),
        ("v3_nul_in_name.csv", ["line 2", "NUL"]),
    ],
)
def test_it_is_refused_for_the_true_cause(gbflow, arguments, words):
    status, _, messages = gbflow(f"threshold {arguments}")
    assert status == 2 and all(word in messages for word in words), messages
    assert not any(cause in messages for cause in FALSE_CAUSES)


def test_a_sensitivity_called_psd_is_named_and_reads_under_its_own_name(gbflow):
    assert "column sensitivity" in gbflow("threshold clean.csv --noise 05_sensitivity_as_noise.csv")[2]
    Path("renamed.csv").write_text(
        Path("05_sensitivity_as_noise.csv").read_text().replace("psd", "sensitivity")
    )
    _, printed, messages = gbflow("threshold clean.csv --noise renamed.csv --json")
    assert json.loads(printed)["n_resolved"] == 29 and not messages


@pytest.mark.parametrize("spectrum", ["05_legwork_curve.csv", "05_sensitivity_as_psd.csv"])
def test_a_sensitivity_given_as_the_spectrum_is_named_before_sampling(gbflow, monkeypatch, spectrum):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(run._Run, "start", interrupt)
    messages = gbflow(f"infer --spectrum {spectrum} --resolved {EXAMPLE / 'resolved.csv'} --out out")[2]
    assert "the sensitivity S_n / R" in messages


@pytest.mark.parametrize("file", ["01_compas.h5", "01_compas.csv"])
def test_names_that_differ_only_in_brackets_stay_apart(gbflow, file):
    gbflow(f"threshold {file} --out out")
    written = pd.read_csv("out/resolved.csv")
    whole = pd.read_csv("01_compas.csv", skiprows=2).set_index("SEED").loc[written["SEED"]]
    for name in ("Mass(1)", "Mass(2)"):
        assert written[f"{name} [Msol]"].tolist() == pytest.approx(whole[name].tolist())


@pytest.mark.parametrize("file", ["07_index_fixed.h5", "07_index_table.h5", "07_index_no_label.csv"])
def test_a_pandas_index_becomes_a_column(gbflow, file):
    gbflow(f"threshold {file} --out out")
    with Path("out/resolved.csv").open() as written:
        header, first, *_ = csv.reader(written)
    assert next(cell for name, cell in zip(header, first, strict=True) if "gbflow" not in name) == "SRC001"


def test_mojito_s_frequency_derivative_is_known(gbflow):
    gbflow("threshold 02_mojito.h5 --out out")
    with pytest.warns(UserWarning) as caught:
        observation = Observation.read("out/foreground.csv", "out/resolved.csv")
    assert len(observation.resolved["frequency_derivative"]) == 29
    assert any(str(each.message).endswith("there is no mass_1, mass_2, separation") for each in caught)


@pytest.mark.parametrize(
    "arguments",
    ["09_flags.csv --columns.frequency=nu --columns.amplitude=strength", "09_unused_distance.csv"],
)
def test_an_inference_reads_what_the_split_wrote(gbflow, arguments):
    assert gbflow(f"threshold {arguments} --out out")[0] == 0
    with pytest.warns(UserWarning):
        assert Observation.read("out/foreground.csv", "out/resolved.csv").n_resolved.sum() == 33


def test_a_file_that_another_process_writes_is_not_called_damaged(gbflow):
    assert gbflow("simulate --out set.h5 --points 20")[0] == 0
    hold = "import h5py; file = h5py.File('set.h5', 'r+'); print(flush=True); input()"
    with subprocess.Popen(
        [sys.executable, "-c", hold], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as other:
        other.stdout.readline()
        results = [gbflow(line) for line in ("simulate --out set.h5 --points 40 --resume", "info set.h5")]
        results.append(gbflow("threshold set.h5"))
        other.communicate(b"\n")
    for status, _, messages in results:
        assert status == 2 and "another process has set.h5 open" in messages
        assert not any(cause in messages for cause in FALSE_CAUSES)


@pytest.mark.filterwarnings("ignore:.*eccentricity")
@pytest.mark.parametrize(
    "change",
    [
        lambda lines: [*lines[:2], "  ", *lines[2:]],
        lambda lines: [*lines[:2], ",,,,,", *lines[2:]],
        lambda lines: [f"{line}," for line in lines],
        lambda lines: [f"{line},note" for line in lines],
    ],
    ids=["blank line", "empty row", "trailing separator", "extra column"],
)
def test_compas_s_row_of_units_survives_a_spreadsheet(change, data, tmp_path):
    original = data / "cases/01_compas.csv"
    (tmp_path / "saved.csv").write_text("\n".join(change(original.read_text().splitlines())))
    ours, theirs = threshold_catalogue(tmp_path / "saved.csv"), threshold_catalogue(original)
    assert ours.resolved["gbflow_snr"].tolist() == theirs.resolved["gbflow_snr"].tolist()
