"""One galaxy gives the same result in every format, and bad catalogues are refused with their cause."""

import csv
import gzip
import json
import pickle
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from astropy import constants, units
from astropy.table import MaskedColumn, QTable, Table
from hypothesis import given, settings
from hypothesis import strategies as st

from gbflow.cli import main
from gbflow.inference import Observation
from gbflow.simulator import CatalogueOptions, InputError, Problem, threshold_catalogue
from gbflow.simulator.selection import thresholding

PROBLEM, N = Problem(), 3000
RNG = np.random.default_rng(0)
M1, M2, DISTANCE = RNG.uniform(0.2, 1.2, N), RNG.uniform(0.2, 1.2, N), RNG.uniform(0.5, 15, N)
F = np.concatenate([RNG.uniform(2e-4, 1e-3, N - 200), RNG.uniform(1e-3, 6e-3, 200)])

# The galaxy's other descriptions, from astropy's constants and none of gbflow's formulas.
CHIRP_MASS = (M1 * M2) ** 0.6 / (M1 + M2) ** 0.2
GM = constants.GM_sun.value
AMPLITUDE = (
    2
    * (GM * CHIRP_MASS) ** (5 / 3)
    * (np.pi * F) ** (2 / 3)
    / (constants.c.value**4 * DISTANCE * units.kpc.to("m"))
)
METRES = np.cbrt(GM * (M1 + M2) / (np.pi * F) ** 2)
COS = np.full(N, np.sqrt(-3 + np.sqrt(8 + 16 / 5)))  # the inclination that gives the average strain
EXPECTED = thresholding.reference_threshold(F, AMPLITUDE * np.sqrt(16 / 5), PROBLEM, PROBLEM.complete())

COSMIC = {"bin_num": np.arange(N), "mass_1": M1, "mass_2": M2, "f_gw": F, "dist_sun": DISTANCE}
WITH_UNITS = QTable(
    {
        "m1": M1 * units.Msun,
        "m2": M2 * units.Msun,
        "P": (2 / F * units.s).to("min"),
        "d": 1e3 * DISTANCE * units.pc,
    }
)
ZERO = np.zeros(N)


def text(columns, separator=",", header=None):
    rows = [
        separator.join(map(repr, row)) for row in zip(*(c.tolist() for c in columns.values()), strict=True)
    ]
    return "\n".join([separator.join(columns) if header is None else header, *rows, ""]).lstrip("\n")


def ldc(path):
    columns = {"Amplitude": AMPLITUDE, "EclipticLatitude": ZERO, "Frequency": F, "FrequencyDerivative": ZERO}
    records = np.rec.fromarrays([*columns.values(), np.arccos(COS)], names=[*columns, "Inclination"])
    with h5py.File(path, "w") as file:
        for key, part in zip(("dgb", "igb", "vgb"), np.split(records, [2000, 2990]), strict=True):
            file[f"sky/{key}/cat"] = part if key == "vgb" else part[:, None]
        file["obs/tdi"] = np.zeros(5, [("t", float), ("X", float)])


def plain_hdf5(path):
    with h5py.File(path, "w") as file:
        file["frequency"], file["amplitude"] = 1e3 * F, AMPLITUDE
        file["frequency"].attrs["unit"] = "mHz"


def pandas_hdf5(path, **options):
    pd.DataFrame({"total": [1e9]}).to_hdf(path, key="mass_stars")
    pd.DataFrame(COSMIC).to_hdf(path, key="any/Lband", **options)


def saving(content, encoding="utf-8"):
    return lambda path: path.write_bytes(content.encode(encoding))


def with_file(write):
    def writer(path):
        with path.open("wb") as file:
            write(file)

    return writer


GLASS = text(dict(enumerate([F, ZERO, ZERO, ZERO, AMPLITUDE, np.arccos(COS), ZERO, ZERO])), " ", "")
VERIFICATION = dict(enumerate([F, ZERO, ZERO, ZERO, M1, M2, COS, DISTANCE]))
WRITERS = {
    "LDC": ldc,
    "plain HDF5": plain_hdf5,
    "pandas fixed": pandas_hdf5,
    "pandas table": lambda path: pandas_hdf5(path, format="table"),
    "pandas data columns": lambda path: pandas_hdf5(path, format="table", data_columns=["f_gw"], complevel=1),
    "COSMIC periods": lambda path: pd.DataFrame(
        {"mass_1": M1, "mass_2": M2, "porb": 2 / F / 86400, "dist_sun": DISTANCE}
    ).to_hdf(path, key="k"),
    "astropy HDF5": lambda path: WITH_UNITS.write(path, format="hdf5", path="t", serialize_meta=True),
    "GLASS": saving(GLASS),
    "GLASS, title, tabs and D": saving("My sources\n\n" + GLASS.replace(" ", "\t").replace("e", "D")),
    "GLASS verification": saving(
        text(VERIFICATION, " ", "#f0 | dfdt | cos(theta) | phi | m1 | m2 | cos(i) | DL")
    ),
    "GLASS verification, pc": saving(
        text(
            VERIFICATION | {7: 1e3 * DISTANCE},
            " ",
            "# f [Hz] | fdot | cos θ | φ | m1 [Msun] | m2 | cos ι | d [pc]",
        )
    ),
    "CSV": saving(text(COSMIC)),
    "CSV, gzip": lambda path: path.write_bytes(gzip.compress(text(COSMIC).encode())),
    "CSV, European": saving("Galaxie été\r\n\r\n" + text(COSMIC, ";").replace(".", ",").upper(), "cp1252"),
    "TSV, UTF-16": saving(
        text({"Chirp Mass": CHIRP_MASS, "f_orb (mHz)": 500 * F, "Dist_pc": 1e3 * DISTANCE}, "\t"), "utf-16"
    ),
    "whitespace": saving(text({"M1": M1, "M2": M2, "a [Rsun]": METRES / 6.957e8, "D": DISTANCE}, "   ")),
    "separation in AU": saving(
        text({"mass_1": M1, "mass_2": M2, "separation": METRES / units.AU.to("m"), "distance": DISTANCE})
    ),
    "f and A": saving(text({"# f": F, "A": AMPLITUDE}, " ").replace("\n", "\n\n# a comment\n", 5)),
    "a title that names columns": saving(
        "A catalogue with frequency and amplitude\n# f, A, inc of DWDs\n" + text({"f": F, "A": AMPLITUDE})
    ),
    "a labelled header": saving(text(COSMIC, " ", "# Columns: " + " ".join(COSMIC))),
    "a row of units": saving(
        text({0: M1, 1: M2, 2: F, 3: DISTANCE / 1e3}, " ", "# m1 m2 f d\n# Msun Msun Hz Mpc")
    ),
    "unrelated columns": saving(text(COSMIC | {"H": M1, "A": ZERO})),
    "strain": saving(text({"frequency": F, "strain": AMPLITUDE * np.sqrt(16 / 5)})),
    "SI": saving(
        text(
            {
                "mc [kg]": CHIRP_MASS * constants.M_sun.value,
                "period [s]": 2 / F,
                "distance [m]": DISTANCE * units.kpc.to("m"),
            }
        )
    ),
    "ECSV": lambda path: WITH_UNITS.write(path, format="ascii.ecsv"),
    "FITS": lambda path: WITH_UNITS.write(path, format="fits"),
    "Parquet": lambda path: pd.DataFrame(COSMIC).to_parquet(path),
    "Parquet with units": lambda path: WITH_UNITS.write(path, format="parquet"),
    "npy": with_file(lambda file: np.save(file, pd.DataFrame(COSMIC).to_records(index=False))),
    "npz": with_file(lambda file: np.savez_compressed(file, **COSMIC)),
}


def assert_expected(result):
    np.testing.assert_array_equal(result.n_resolved, EXPECTED[0])
    np.testing.assert_allclose(result.foreground, EXPECTED[1], rtol=1e-9)
    np.testing.assert_allclose(result.resolved["gbflow_frequency"], F[EXPECTED[2]], rtol=1e-9)
    totals = result.summary()
    assert (totals["n_binaries"], totals["n_below"], totals["n_above"]) == (N, sum(F < 3e-4), sum(F > 5e-3))


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    """So that every file is streamed in many pieces."""
    monkeypatch.setattr("gbflow.simulator.io.table_source.MOST_CHUNK_ROWS", 130)
    monkeypatch.setattr("gbflow.simulator.io.text.BLOCK", 20_000)


@pytest.mark.filterwarnings("error:.*(would give|no binary)")
@pytest.mark.parametrize("format", WRITERS)
def test_every_format_and_unit_system_gives_the_reference_s_answer(format, tmp_path):
    WRITERS[format](tmp_path / "catalogue")
    assert 200 < EXPECTED[0].sum() < 2000
    assert_expected(threshold_catalogue(tmp_path / "catalogue"))


@pytest.mark.parametrize(
    "format", ["LDC", "pandas table", "CSV, gzip", "FITS", "Parquet", "npy", "npz", "ECSV"]
)
@pytest.mark.filterwarnings("ignore:File may have been truncated")
def test_a_truncated_file_is_refused(format, tmp_path):
    WRITERS[format](path := tmp_path / "catalogue")
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2 if format != "ECSV" else 60])
    with pytest.raises(InputError, match="catalogue"):
        threshold_catalogue(path)


def test_tables_in_memory_and_several_at_once(tmp_path):
    frame = pd.DataFrame(COSMIC)
    for table in (frame, COSMIC, WITH_UNITS, Table(WITH_UNITS), frame.to_records()):
        assert_expected(threshold_catalogue(table))
    frame[:1000].to_csv(tmp_path / "a.csv")
    both = threshold_catalogue([tmp_path / "a.csv", WITH_UNITS[1000:]])
    assert_expected(both)
    assert [source["n_resolved"] for source in both.sources] == [
        EXPECTED[2][:1000].sum(),
        EXPECTED[2][1000:].sum(),
    ]
    assert both.resolved["bin_num"][-1] is None


def test_options_supply_what_the_header_lacks(tmp_path):
    table = {"m1": M1, "m2": M2, "period": 2 / F / 3600, "dist": 2 * DISTANCE, "r_sun": DISTANCE, "inc": ZERO}
    options = CatalogueOptions({"distance": "r_sun", "inclination": None}, {"period": "hours"})
    assert_expected(threshold_catalogue(table, options=options))
    np.savetxt(tmp_path / "bare.txt", np.column_stack([1e3 * F, AMPLITUDE]))
    for bare in (tmp_path / "bare.txt", np.column_stack([1e3 * F, AMPLITUDE])):
        with pytest.raises(InputError, match="--names"):
            threshold_catalogue(bare)
        assert_expected(threshold_catalogue(bare, options=CatalogueOptions(names=["f [mHz]", "amplitude"])))
    for key in ("first", "second"):
        pd.DataFrame(COSMIC).to_hdf(tmp_path / "two.h5", key=key)
    with pytest.raises(InputError, match="several keys: first, second"):
        threshold_catalogue(tmp_path / "two.h5")
    assert_expected(threshold_catalogue(tmp_path / "two.h5", options=CatalogueOptions(key="/second")))


def test_inclination_scales_the_power():
    one = {"frequency": [1e-3], "amplitude": [1e-24]}
    face_on, edge_on, averaged = (
        threshold_catalogue(one | orientation).foreground.sum()
        for orientation in ({"cos(i)": [1]}, {"iota [deg]": [90]}, {})
    )
    assert (face_on / edge_on, averaged / edge_on) == pytest.approx((8, 16 / 5))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"dist_sun": 1e3 * DISTANCE},
            "'dist_sun' reaches .* implausible .* in kpc; give its unit with --units.distance",
        ),
        ({"f_gw": 1e3 * F}, "'f_gw' reaches .* implausible"),
        ({"mass_1": 2e30 * M1}, "'mass_1' reaches"),
        ({"distance": DISTANCE}, "'dist_sun' and 'distance' could each be the distance"),
        ({"f_gw": None, "period": 2 / F}, "'period' states no unit"),
        ({"f_gw": None, "sep": METRES}, "'sep' states no unit"),
        ({"f_gw": None, "f [kg]": F}, "does not convert to Hz"),
        ({"dist_sun": None}, "no column for 'distance'"),
        ({"f_gw": None}, "no column for 'frequency'"),
        ({"inclination": np.cos(np.arange(N))}, "like a cosine"),
        (
            {"inclination": np.full(N, 60.0)},
            r"(row 1|line 2): inclination is 60, but must be below 6.283; give its unit",
        ),
        ({"amplitude": np.log10(AMPLITUDE)}, "amplitude is -2.* must be above 0"),
        ({"mass_2": np.where(np.arange(N) == 2500, -1, M2)}, "(row 2501|line 2502): mass_2 is -1"),
        ({"mass_2": np.where(np.arange(N) == 2500, np.nan, M2)}, "(row 2501|line 2502): mass_2 is '?nan"),
    ],
)
def test_ambiguous_columns_and_bad_rows_are_named(change, message, tmp_path):
    table = {name: values for name, values in (COSMIC | change).items() if values is not None}
    (tmp_path / "c.csv").write_text(text(table))
    for catalogue in (table, tmp_path / "c.csv"):
        with pytest.raises(InputError, match=message):
            threshold_catalogue(catalogue)


@pytest.mark.parametrize(
    ("content", "names", "message"),
    [
        ("f fdot costh phi height cosi psi phi0\n" + GLASS, None, "no column for 'amplitude'"),
        ("0.001 nan\n0.002 1e-22\n", ["f", "amp"], "line 1: amp is 'nan'"),
        ("# m1 m2 f d\n1 1 1e-3 1\n# m1 m2 f d[pc]\n1 1 1e-3 90\n", None, "line 3: this repeats the header"),
    ],
)
def test_a_file_s_own_words_are_never_passed_over(content, names, message, tmp_path):
    (tmp_path / "c.txt").write_text(content)
    with pytest.raises(InputError, match=message):
        threshold_catalogue(tmp_path / "c.txt", options=CatalogueOptions(names=names))


def test_options_serve_only_the_files_that_need_them(tmp_path):
    first, second = (
        {"m1": M1[rows], "m2": M2[rows], "f": F[rows]} for rows in (slice(1000), slice(1000, None))
    )
    (tmp_path / "a").write_text(text(first | {"d": 1e3 * DISTANCE[:1000]}, header=""))
    (tmp_path / "b").write_text(text({"d [kpc]": DISTANCE[1000:]} | second) + "#1,1,1,1e-3\n")
    pd.DataFrame(COSMIC)[:0].to_hdf(tmp_path / "empty", key="k")
    options = CatalogueOptions(units={"distance": "pc"}, names=["m1", "m2", "f", "d"])
    with pytest.warns(UserWarning) as caught:
        assert_expected(
            threshold_catalogue([tmp_path / name for name in ("a", "b", "empty")], options=options)
        )
    for words in ("header of its own", "it is read in kpc", "start with # are left out", "has no binary"):
        assert any(words in str(warning.message) for warning in caught)
    renamed = {"m1": M1, "m2": M2, "f": F, "r_pc": 1e3 * DISTANCE}
    assert_expected(threshold_catalogue(renamed, options=CatalogueOptions({"distance": "r_pc"})))


def test_a_masked_value_is_not_read_as_what_lies_under_it(tmp_path):
    table = Table(COSMIC | {"mass_1": MaskedColumn(M1, mask=np.arange(N) == 7)})
    table.write(tmp_path / "t.parquet")
    for catalogue in (table, tmp_path / "t.parquet"):
        with pytest.raises(InputError, match="row 8: mass_1 is nan"):
            threshold_catalogue(catalogue)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ecc": np.where(np.arange(N) < 3, 0.3, 0)}, "3 of 3,000 binaries have an eccentricity"),
        ({"f_orb": F}, "f_orb would give 2 times the frequency"),
        ({"amplitude": AMPLITUDE, "dist_sun": 2 * DISTANCE}, "would give 0.5 times the strain"),
        ({"weight": M1}, "has weights"),
        ({"i": M1}, "if it is the inclination"),
        ({"h": AMPLITUDE * np.sqrt(16 / 5), "inc": M1}, "the inclination is not used"),
    ],
)
def test_what_is_not_used_draws_a_warning(change, message):
    with pytest.warns(UserWarning, match=message):
        assert_expected(threshold_catalogue(COSMIC | change))


@pytest.mark.filterwarnings("ignore:.*left out 200")
def test_spare_columns_are_compared_even_if_the_whole_first_chunk_is_skipped():
    table = COSMIC | {"f_orb": F, "mass_1": np.where(np.arange(N) < 200, -1, M1)}
    with pytest.warns(UserWarning, match="f_orb would give 2 times"):
        threshold_catalogue(table, options=CatalogueOptions(skip_bad_rows=True))


@pytest.mark.filterwarnings("ignore::pandas.errors.PerformanceWarning")
def test_no_pickle_is_ever_loaded(tmp_path):
    class Touches:
        def __reduce__(self):
            return open, (str(tmp_path / "touched"), "w")

    pd.DataFrame(COSMIC | {"note": [Touches()] * N}).to_hdf(tmp_path / "fixed.h5", key="k")
    with pytest.warns(UserWarning, match="left out note"):
        assert_expected(threshold_catalogue(tmp_path / "fixed.h5"))
    pd.DataFrame(COSMIC).to_hdf(tmp_path / "table.h5", key="k", format="table")
    with h5py.File(tmp_path / "table.h5", "r+") as file:
        file["k/table"].attrs["values_block_0_kind"] = np.bytes_(pickle.dumps(Touches(), 0))
    np.save(tmp_path / "objects.npy", np.array([Touches()]))
    np.savez(tmp_path / "objects.npz", f=np.array([Touches()]))
    (tmp_path / "frame.pkl").write_bytes(pickle.dumps(Touches()))
    for name in ("table.h5", "objects.npy", "objects.npz", "frame.pkl"):
        with pytest.raises(InputError, match=r"pickle|names .* cannot be read"):
            threshold_catalogue(tmp_path / name)
    assert not (tmp_path / "touched").exists()


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_own_noise_and_thresholds_and_iterative_subtraction_follow_their_definitions(seed):
    rng, grid = np.random.default_rng(seed), PROBLEM.grid
    factor, snr = rng.uniform(0.5, 2, grid.n_bins), rng.uniform(3, 30, grid.n_bins)
    noise, strain = factor**2 * PROBLEM.noise_psd(PROBLEM.complete()), 10 ** rng.uniform(0, 1) * AMPLITUDE
    result = threshold_catalogue({"f": F, "h": strain}, noise_psd=noise, snr_threshold=snr)
    counts, foreground = result.iterative_subtraction()
    assert (result.resolved["gbflow_snr"] >= snr[result.resolved_bins]).all() and (
        counts <= result.n_resolved
    ).all()
    for j in rng.integers(14, size=3):
        params = PROBLEM.complete(
            {"snr_threshold": snr[j], "oms_noise": factor[j], "acceleration_noise": factor[j]}
        )
        assert result.n_resolved[j] == thresholding.reference_threshold(F, strain, PROBLEM, params)[0][j]
        left = whole = strain[grid.locate(F) == j] ** 2 * PROBLEM.psd_per_strain_squared[j]
        while (passes := left >= PROBLEM.pass_ratio(params) * (noise[j] + left.sum())).any():
            left = left[~passes]
        assert (counts[j], foreground[j]) == pytest.approx(
            (len(whole) - len(left), left.sum()), rel=1e-10, abs=0
        )


def test_the_command_writes_what_infer_reads_and_keeps_text_as_text(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(COSMIC | {"name": "=1+1", "dist_sun": 1e3 * DISTANCE}).to_csv("c.csv", index=False)
    frequency = np.geomspace(1e-4, 1e-2, 4000)
    sensitivity = PROBLEM.detector.noise_psd(frequency) / PROBLEM.detector.response(frequency)
    Path("noise.txt").write_text(text({"frequency [mHz]": 1e3 * frequency, "sensitivity": sensitivity}, " "))
    Path("snr.csv").write_text("frequency,snr_threshold\n1e-4,7\n1e-2,7\n")
    line = "threshold c.csv --units.distance=pc --noise noise.txt --snr_threshold snr.csv"
    line += " --iterative --json --out o"
    assert main(line.split()) == 0
    printed, told = capsys.readouterr()
    summary = json.loads(printed)
    assert (summary["n_binaries"], summary["n_resolved"]) == (N, EXPECTED[0].sum()) and "dist_sun" in told
    np.testing.assert_allclose(summary["foreground"], EXPECTED[1], rtol=1e-9)
    assert (
        0 < summary["iterative"]["n_resolved"] <= summary["n_resolved"] and Path("o/threshold.png").exists()
    )

    with Path("o/resolved.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [int(row["bin_num"]) + 2 for row in rows] == [int(row["gbflow_row"]) for row in rows]
    assert {row["name"] for row in rows} == {"'=1+1"}
    with pytest.warns(UserWarning, match="sigma_dex"):
        observation = Observation.read("o/foreground.csv", "o/resolved.csv")
    np.testing.assert_allclose(observation.resolved["distance"], DISTANCE[EXPECTED[2]])
    assert main(line.split()) == main(["threshold", "c.csv", "./c.csv"]) == 2
    assert main(["threshold", "o/resolved.csv", "--out", "o", "--force"]) == 2
