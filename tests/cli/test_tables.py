import gzip
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from mioflow_sc.cli._tables import read_table

CLEAN = "cell,day,type,Größe,B\nc1,0,stem,1.5,2\nc2,0.5,stem,0.25,-3\nc3,2,neuron,1200.5,0\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

pytestmark = pytest.mark.filterwarnings("ignore:.*is not UTF-8")


@pytest.fixture
def read(tmp_path):
    def read(content, metadata=(), encoding=None, decimal=None):
        path = tmp_path / "cells.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, "day", list(metadata), encoding, decimal)

    return read


def assert_clean(adata):
    expected = pd.DataFrame(
        {"Größe": [1.5, 0.25, 1200.5], "B": [2, -3, 0]}, ["c1", "c2", "c3"], dtype="f4"
    )
    pd.testing.assert_frame_equal(adata.to_df(), expected)
    assert adata.obs.to_dict("list") == {
        "day": ["0", "0.5", "2"],
        "type": ["stem", "stem", "neuron"],
    }


@given(
    text=st.sampled_from([CLEAN, GERMAN, CLEAN.replace(",", "\t"), GERMAN.replace(";", "\t")]),
    corner=st.sampled_from(["cell{}", "{}", '""{}', ""]),
    title=st.sampled_from(["", "Experiment 3\n", "Cells by day, batch 2\n\n", "sep=;\n"]),
    gap=st.sampled_from(["", "\n", "{}{}{}{}\n"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]),
)
@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
def test_tables_as_excel_and_r_save_them(read, text, corner, title, gap, ending, encoding):
    separator = text[4]
    rows = (corner.format(separator) + text[5:]).replace("\n", "\n" + gap.replace("{}", separator))
    assert_clean(read((title + rows).replace("\n", ending).encode(encoding)))


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.replace(",", " "),
        CLEAN.replace(",", ", "),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("1200.5", '"1,200.5"'),
        GERMAN.replace("1200,5", "1.200,5"),
        "\n".join('"' + line.replace(",", '","') + '"' for line in CLEAN.splitlines()),
    ],
)
def test_other_dialects(read, content):
    assert_clean(read(content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no header with a column 'day'"),
        (CLEAN.replace("day", "hour"), "no header with a column 'day'"),
        (CLEAN.replace("0.25", "#DIV/0!"), "line 3 has '#DIV/0!' in column 'Größe'"),
        (CLEAN.replace("0.25", ""), "line 3 has ''"),
        (CLEAN[:-8], "line 4 has 4 fields"),
        (CLEAN.replace(",B", ",day"), "one column 'day'"),
        ("day;a\n0;1,234\n1;5,678\n", "--decimal"),
        ("day,type\n0,a\n1,a\n", "no column of numbers"),
        (b"PK\x03\x04", "spreadsheet"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:30], "cut off"),
    ],
)
def test_a_faulty_table_names_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_options_settle_what_the_file_leaves_open(read):
    content = "day;batch;žába\n0;7;1,234\n1;8;5,678\n".encode("cp1250")
    adata = read(content, metadata=["batch"], encoding="cp1250", decimal=",")
    assert list(adata.var_names) == ["žába"]
    np.testing.assert_allclose(adata.X[:, 0], [1.234, 5.678])


def test_a_control_character_splits_no_field(read):
    assert read(CLEAN.replace("neuron", "neu\x1fron")).obs["type"].iloc[2] == "neu ron"


def test_row_numbers_are_no_feature(read):
    assert list(read("X,day,a\n1,0,5\n2,0,3\n3,1,4\n").var_names) == ["a"]


def test_a_row_of_totals_is_no_cell(read):
    with pytest.warns(UserWarning, match="Line 5, 'Total'"):
        assert_clean(read(CLEAN + "Total,2.5,,1202.25,-1\n"))


@pytest.mark.parametrize("stray", [b"\xb5", b"\x81", b"\xc3"])
def test_a_stray_byte_changes_no_value_and_gives_a_warning(read, stray):
    with pytest.warns(UserWarning, match="is not UTF-8, and is read as cp1252"):
        adata = read(CLEAN.encode().replace(b"neuron", b"neuron" + stray))
    np.testing.assert_array_equal(adata.X, read(CLEAN).X)
    assert adata.obs["type"].iloc[2].startswith("neuron")


NAMES = st.text("abcXYZ µß/,;'\"-", min_size=1, max_size=5).map("g{}x".format)
NO_FIXTURE = {"suppress_health_check": [HealthCheck.function_scoped_fixture]}


@given(
    names=st.lists(NAMES, min_size=1, max_size=3, unique=True),
    values=st.lists(st.floats(-(2**60), 2**60, width=32), min_size=9, max_size=9),
    dialect=st.sampled_from([(",", "."), ("\t", "."), (";", ","), (";", "."), ("|", ".")]),
)
@settings(max_examples=200, **NO_FIXTURE)
def test_what_pandas_writes_is_read_back(read, names, values, dialect):
    table = pd.DataFrame(np.reshape(values, (3, 3))[:, : len(names)], ["c1", "c2", "c3"], names)
    text = table.assign(day=[0, 1, 2]).to_csv(sep=dialect[0], decimal=dialect[1])
    pd.testing.assert_frame_equal(read(text, decimal=dialect[1]).to_df(), table.astype("f4"))


SCRAPS = [
    *(bytes([byte]) for byte in b",;\t|\n\r\"' .-+e0159#\x00\x1a\x1f\xff\x81"),
    *(word.encode() for word in ("day", "Total", "NA", "inf", "True", "²", "٣", "9" * 400, "\n\n")),
]
EDITS = st.tuples(
    st.integers(0, len(CLEAN)), st.integers(0, 25), st.lists(st.sampled_from(SCRAPS), max_size=3)
)


@given(
    start=st.sampled_from([CLEAN, GERMAN, "day,a\n0,1\n1,2\n"]), edits=st.lists(EDITS, max_size=3)
)
@settings(max_examples=1000, **NO_FIXTURE)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_any_damage_gives_a_table_that_round_trips_or_one_of_our_errors(read, start, edits):
    content = start.encode()
    for place, length, scraps in edits:
        content = content[:place] + b"".join(scraps) + content[place + length**2 // 25 :]
    try:
        adata = read(content)
    except ValueError as error:
        # The reader's own sentences, and not those of a library.
        ours = r"Cannot read \S+: (it|its|line|column|the mark|a quotation) "
        assert re.match(ours, str(error))  # noqa: PT017
        return
    assert np.isfinite(adata.X).all()
    table = pd.DataFrame(adata.X, [f"c{i}" for i in range(adata.n_obs)]).add_prefix("g")
    np.testing.assert_array_equal(read(table.assign(day=0).to_csv()).X, adata.X)
