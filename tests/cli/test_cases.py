"""Files in real tools' layouts. They hold the same 40 binaries, of which a separate implementation
resolves 29 with their inclinations and 33 without."""

import csv
import json
import shlex
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gbflow.cli import main
from gbflow.inference import Observation
from gbflow.inference.mcmc import run
from gbflow.inference.observation import EXAMPLE
from gbflow.simulator import InputError, Problem, threshold_catalogue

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
        ("12_merged.csv", ["line 7", "--skip_bad_rows"]),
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
def test_an_inference_reads_what_threshold_wrote(gbflow, arguments):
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


NAMES = "--names=amplitude,frequency,fdot,fddot,{},lon,beta,psi"


@pytest.mark.parametrize(
    ("arguments", "resolved", "warning"),
    [
        ("clean_37.csv", 37, ""),
        ("disrupted.h5 --skip_bad_rows", 20, "time of formation"),
        ("clean_37.csv --noise noise_with_foreground.csv", 27, "counted twice"),
        (f"swapped_angles.npy {NAMES.format('phase,inclination')}", 71, "runs past π"),
        (f"swapped_angles.npy {NAMES.format('inclination,phase')}", 52, ""),
        ("stray_note.csv", 77, "a last column with no name"),
        ("sexagesimal.csv --problem.convention=physical", 21, ""),
    ],
)
def test_a_surprising_file_gives_the_right_count_or_a_warning(gbflow, arguments, resolved, warning):
    status, printed, messages = gbflow(f"threshold {arguments} --json --out out")
    assert status == 0 and json.loads(printed)["n_resolved"] == resolved
    assert warning in messages if warning else not messages
    convention = json.loads(printed)["convention"]
    assert "other strains" not in gbflow(f"threshold out/resolved.csv --problem.convention={convention}")[2]


INFER = "infer --emulator milky_way --out out"


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("threshold history.h5", "bin_num"),
        ("threshold disrupted.h5", "--skip_bad_rows"),
        ("threshold malformed/scalar_table.h5", "cannot be read as HDF5"),
        ("threshold malformed/three_axes.h5", "three_axes.h5"),
        (f"{INFER} --spectrum spectrum.csv --resolved one_quote_samples.csv", "--fit_prior"),
        (f"{INFER} --residual malformed/text_version.h5 --resolved loud.csv", "gbflow_residual_version"),
        (f"{INFER} --residual malformed/text_years.h5 --resolved loud.csv", "catalogue_years"),
        (f"{INFER} --spectrum spectrum.csv --resolved loud.csv ./loud.csv", "given twice"),
        (
            "infer --out o --spectrum s --resolved r --likelihood emulator --problem.population=lmc",
            "train one",
        ),
    ],
)
def test_a_broken_file_gets_one_line(gbflow, line, words):
    status, _, messages = gbflow(line)
    assert status == 2 and words in messages and "\n" not in messages, messages


@pytest.mark.parametrize(("column", "rows"), [(7, (2, 19)), (0, (2, 3)), (7, (24,)), (0, (5, 9, 11))])
def test_ditto_marks_swallow_no_rows(tmp_path, column, rows):
    header, *lines = (CASES / "stray_quotes.csv").read_text().replace('"', "ok").splitlines()
    cells = [line.split(",") for line in lines]
    for row in rows:
        cells[row][column] = '"'
    (tmp_path / "ditto.csv").write_text("\n".join([header, *map(",".join, cells), ""]))
    assert threshold_catalogue(tmp_path / "ditto.csv").summary()["n_binaries"] == 25


def test_a_shifted_row_is_not_taken_for_a_note(tmp_path):
    (tmp_path / "t.csv").write_text("f,amplitude,note\n" + "0.002,1e-21,a\n" * 5 + "0,003,1e-21,b\n")
    with pytest.raises(InputError, match="4 values under a header of 3"):
        threshold_catalogue(tmp_path / "t.csv")


def test_a_line_past_the_limit_is_refused_anywhere(tmp_path):
    (tmp_path / "t.csv").write_text(f"f,amplitude,note\n0.002,1e-21,{'x' * 2_000_000}\n0.003,1e-21,\n")
    with pytest.raises(InputError, match="limit of 1,000,000 characters"):
        threshold_catalogue(tmp_path / "t.csv")


@pytest.mark.parametrize(
    ("ra", "dec"),
    [("19:46:45.25", "-00:22:28.2"), ("19h46m45.25s", "−0°22′28.2″"), ("296d41m18.75s", "-00 22.47")],
)
def test_sexagesimal_positions_are_those_in_degrees(ra, dec):
    table = {"f": [2e-3], "amplitude": [1e-20], "RA": [ra], "Dec": [dec]}
    found = threshold_catalogue(table, problem=Problem(convention="physical")).resolved
    assert (found["RA [deg]"][0], found["Dec [deg]"][0]) == pytest.approx((296.688542, -0.3745), abs=1e-6)


def test_a_bare_sky_error_has_the_unit_of_the_position():
    data = Observation.read(CASES / "spectrum.csv", CASES / "sky_error_deg.csv", Problem("milky_way"))
    assert data.resolved["sky_error"][0] == pytest.approx(np.radians(1.3650890210414814))


def test_a_resampled_galaxy_may_repeat_a_binary_at_one_time():
    table = {
        "bin_num": [1, 1, 2],
        "tphys": [13_700.0] * 3,
        "f": [2e-3] * 3,
        "amplitude": [1e-20, 2e-21, 3e-22],
    }
    with warnings.catch_warnings(action="error"):
        assert threshold_catalogue(table).summary()["n_binaries"] == 3


@pytest.mark.parametrize("readable", ["0.1", "05:43:46"])
def test_a_position_that_cannot_be_read_is_not_taken_as_missing(readable):
    table = {"f": [2e-3, 3e-3], "amplitude": [1e-20] * 2, "beta [rad]": np.array([readable, "(0.2)"], object)}
    with pytest.raises(InputError, match=r"row 2: beta .* is '\(0.2\)', but must be a number or blank"):
        threshold_catalogue(table, problem=Problem(convention="physical"))
