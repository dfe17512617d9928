"""Small text tables read alike however they were saved, and a bad one is refused with its line."""

import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gbflow.simulator import InputError
from gbflow.simulator.io.tables import read_table, write_table

UNITS = {"mass_1": "Msun", "distance": "kpc"}
CLEAN = "mass_1,distance\n0.5,1.25e-3\n1.125,8\n"


def read(tmp_path, content):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(tmp_path / "t.csv", UNITS)


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        ("Données de l'été\n" + CLEAN).encode("cp1252"),
        *(CLEAN.replace(",", separator) for separator in (";", "\t", "   ", " | ", ", ")),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", "\n\n", "\n,\n", ",\n")),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.upper(),
        f"```csv\n{CLEAN}```\n",
        CLEAN.rstrip(),
        CLEAN.replace("e-3", "D-03"),
        "My distance table, 2026\n\n# a comment\n" + CLEAN,
        "sep=;\n" + CLEAN.replace(",", ";"),
        "# mass_1 distance\n0.5 1.25e-3\n# a comment\n1.125 8\n",
        '"mass_1","distance"\n"0,5","1,25e-3"\n"1,125","8"\n',
        "name,Distance [kpc],Mass 1 (M☉)\nZTF J1539,1.25e-3,0.5\nHM Cnc,8,1.125\n",
        "mass_1,distance [pc]\n0.5,1.25\n1.125,8000\n",
        gzip.compress(CLEAN.encode(), mtime=0),
        ",mass_1,distance\n0,0.5,1.25e-3\n1,1.125,8\n",
        "mass_1,distance,note\n0.5,1.25e-3,\n1.125,8,near\n",
    ],
)
def test_an_ordinary_file_reads_like_a_clean_one(tmp_path, content):
    columns = read(tmp_path, content).columns
    assert {name: values.tolist() for name, values in columns.items()} == {
        "mass_1": [0.5, 1.125],
        "distance": [1.25e-3, 8],
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (b"\x89HDF\0\1\2\3\4\5", "not a text file"),
        ("mass_1,d\n1,2\n", "no column 'distance'"),
        ("mass_1,distance,Distance\n1,2,3\n", "line 1: column 'distance' appears 2 times"),
        ("mass_1,distance [kg]\n1,2\n", "is in kg, which does not convert to kpc"),
        ("mass_1;distance\n0.5;1,250\n", "line 2: distance is '1,250', which may be a decimal or thousands"),
        ("mass_1;distance\n0,5;1.250\n", "line 2: distance is '1.250', which may be a decimal or thousands"),
        ("mass_1,distance\nheavy,far\n1,2\n", "line 2: mass_1 is 'heavy'"),
        ("A mass_1 and a distance\nm,d\n1,2\n", r"no column 'mass_1' among m, d \(line 2\)"),
        (CLEAN + "0.7,NaN\n", "line 4: distance is 'NaN'"),
        (CLEAN + "0.7,1e999\n", "line 4: distance is '1e999'"),
        (CLEAN + "\n,3\n", "line 5: mass_1 is empty"),
        (CLEAN + "#N/A,3\n", "line 4: mass_1 is '#N/A'"),
        ("name,mass_1,distance\na,1,2\nTotal,1,2\n", "line 3: 'Total' looks like"),
        (CLEAN + "0.7", "line 4: 1 values under a header of 2"),
        (CLEAN + "0,7,3\n", "line 4: 3 values"),
        (
            "mass_1,distance\n" + "0.5,8.12345\n" * 60 + "0.5,8.1",
            "line 62: the last value, '8.1', is shorter",
        ),
    ],
)
def test_a_bad_file_is_refused_with_its_line(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), max_size=20))
def test_written_numbers_read_back_exactly(tmp_path, values):
    write_table(tmp_path / "t.csv", {name: np.array(values, float) for name in UNITS})
    assert read_table(tmp_path / "t.csv", UNITS).columns["distance"].tolist() == values


@given(st.text('0123456789.,;e-" \t\n#a|', max_size=60))
def test_any_text_gives_numbers_or_a_clear_error(tmp_path, body):
    try:
        table = read(tmp_path, "mass_1,distance\n" + body)
    except InputError as error:
        assert "line" in str(error)
    else:
        assert np.isfinite(table.columns["distance"]).all()
