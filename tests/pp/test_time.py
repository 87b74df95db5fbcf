import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mioflow_sc as mf
from helpers import cells, quick_fit, silence
from mioflow_sc._anndata.times import read_times

DATES = ["2024-02-27", "2024-03-01", "2024-03-11"]


def parse(labels, **options):
    return mf.pp.parse_time(cells(np.zeros((len(labels), 1)), labels), "day", **options).tolist()


@pytest.mark.parametrize(
    ("labels", "times"),
    [
        ([10, 0, 2], [10, 0, 2]),
        ([10.0, 0.0, 2.5], [10, 0, 2.5]),
        (pd.Categorical(["10", "0", "2"], ["0", "10", "2"], ordered=True), [10, 0, 2]),
        (pd.array([10, 0], dtype="Int64"), [10, 0]),
        (["0", 0, "0.0", "1"], [0, 0, 0, 1]),
        (["d0", "D2", "day 10", "Day_2", " day 2 "], [0, 2, 10, 2, 2]),
        (["T0", "T10", "T2"], [0, 10, 2]),
        (["E8.5", "E10"], [8.5, 10]),
        (["24hpf", "6hpf"], [24, 6]),
        (["day-2", "day-10"], [2, 10]),
        (["-2", "0", "2"], [-2, 0, 2]),
        (["day -2", "day 0", "day 2"], [-2, 0, 2]),
        (["D-7", "D1", "D14"], [-7, 1, 14]),
        (["day-2", "day0", "day2"], [-2, 0, 2]),
        (["visit-1", "visit+3"], [-1, 3]),
        (["D−7", "D−3"], [-7, -3]),
        (["wk-0", "wk-2"], [0, 2]),
        (["0,5", "1,5"], [0.5, 1.5]),
        (["Day 00-03", "Day 06-09"], [1.5, 7.5]),
        (["210-270", "580-650", "> 650"], [240, 615, 685]),
        (["< 100", "100-130", "130-170"], [85, 115, 150]),
        (["0h", "8h", "1d", "3 days", "1 week"], [0, 8, 24, 72, 168]),
        (DATES, [0, 3, 13]),
        (pd.to_datetime(DATES), [0, 3, 13]),
        (pd.to_timedelta([12, 48], unit="h"), [0.5, 2]),
        (pd.cut([1, 5], [0, 2, 6]), [1, 4]),
    ],
)
def test_labels_are_read(labels, times):
    assert parse(labels) == times


SPELLINGS = [
    "{}",
    "{}.0",
    "d{}",
    "D{}",
    "day {}",
    "Day_{}",
    " day {} ",
    "{}d",
    "{} days",
    "DAY{:03}",
]


@pytest.mark.filterwarnings("ignore:.*is ordered")
@given(
    st.lists(st.tuples(st.integers(0, 400), st.sampled_from(SPELLINGS)), min_size=1, max_size=10),
    st.randoms(use_true_random=False),
    st.booleans(),
)
def test_any_spelling_and_order_gives_the_same_times(rows, random, ordered):
    labels = [spelling.format(day) for day, spelling in rows]
    categories = random.sample(sorted(set(labels)), len(set(labels)))
    days = [day for day, _ in rows]
    assert parse(labels) == parse(pd.Categorical(labels, categories, ordered=ordered)) == days


PIECES = [
    *"0123456789 -−+,.:_/<>([])dhETe²٣",
    *(
        "day",
        "week",
        " days ",
        "to",
        ", ",
        "2024-02-30",
        "2024-03-01",
        "00:00:00",
        "9" * 200,
        "inf",
    ),
]
LABELS = st.one_of(
    st.lists(st.sampled_from(PIECES), max_size=6).map("".join),
    st.text(max_size=6),
    st.binary(max_size=3),
    st.integers(),
    st.sampled_from([10**400, [1], 1j]),
    st.floats(),
    st.none(),
    st.dates(),
    st.timedeltas(),
)
TEMPLATES = ["{}", "d{}", "D-{}", "{}h", "{}-{}", "> {}", "< {}", "({}, {}]", "{} days 00:00:00"]
NUMBERS = st.sampled_from(["0", "1", "2", "10", "1.5", "1,5", "-3", ".", "1.2.3", "9" * 400])
NEARLY_RIGHT = st.builds(str.format, st.sampled_from(TEMPLATES), NUMBERS, NUMBERS)


@given(st.lists(LABELS, min_size=1, max_size=3) | st.lists(NEARLY_RIGHT, min_size=1, max_size=3))
@settings(max_examples=1000)
@pytest.mark.filterwarnings("ignore:.*have no time")
def test_any_labels_give_times_that_round_trip_or_one_of_our_errors(labels):
    def read(labels, times=None):
        column = pd.Series(labels, dtype=object)
        return read_times(cells(np.zeros((len(labels), 1)), column), "day", times)

    try:
        times, timeline = read(labels)
    except ValueError as error:
        assert "adata.obs['day']" in str(error)  # noqa: PT017
        with pytest.raises(ValueError, match=r"adata\.obs\['day'\]"):
            read(labels[::-1])
        return
    assert not np.isinf(times).any()
    np.testing.assert_array_equal(read(labels[::-1])[0], times[::-1])
    given = dict(zip(timeline.labels, timeline.values, strict=True))
    np.testing.assert_array_equal(read(labels, given)[0], times)
    assert {label: timeline.resolve(label) for label in given} == given


@pytest.mark.parametrize(
    "labels",
    [
        ["early", "late", "mid"],
        ["iPSC", "day 2"],
        ["E18.5", "P0"],
        ["d2_rep1", "d2_rep2"],
        ["03/04/2024", "05/04/2024"],
        ["day-2", "day 4", "day_6"],
        ["D-7", "0", "7"],
        ["Day-7", "D1"],
        ["1,000", "2,000"],
        ["0-5", "3-8"],
    ],
)
def test_unclear_labels_are_refused_with_an_example_that_works(labels):
    with pytest.raises(ValueError, match=r"times=\{") as error:
        parse(labels)
    assert all(repr(label) in str(error.value) for label in labels)
    assert parse(labels, times={label: i for i, label in enumerate(labels)}) == list(
        range(len(labels))
    )


def test_times_need_only_name_the_unreadable_labels():
    assert parse(["iPSC", "day 2"], times={"iPSC": -1}) == [-1, 2]


def test_ordered_words_are_evenly_spaced_with_a_warning():
    stages = pd.Categorical(["late", "early", "mid"], ["early", "mid", "late"], ordered=True)
    with pytest.warns(UserWarning, match="evenly"):
        assert parse(stages) == [2, 0, 1]


@pytest.mark.parametrize("missing", [None, np.nan, "", "NA", "nan", "<NA>", "NA_character_"])
def test_missing_times_are_counted(missing):
    with pytest.warns(UserWarning, match="2 cells have no time"):
        np.testing.assert_array_equal(parse(["d1", missing, missing]), [1, np.nan, np.nan])


def test_the_log_shows_the_reading(log):
    parse(["0h", "1d", "2-4 days", "> 4 days"])
    assert "in hours, ranges as their midpoints, an open bin" in log()
    assert "'0h' = 0, '1d' = 24, '2-4 days' = 72" in log()


def test_a_missing_column_lists_the_likely_ones():
    with pytest.raises(KeyError, match="Likely columns: 'day', 'stage'"):
        mf.pp.parse_time(cells([[0]], [0], stage=[1], batch=[1]), "time")


def test_pseudotime_is_refused_until_it_is_binned():
    pseudotime = np.random.default_rng(0).random(120) ** 2
    adata = cells(pseudotime[:, None], pseudotime)
    with pytest.raises(ValueError, match=r"mf\.pp\.bin_time"):
        quick_fit(adata)
    mf.pp.bin_time(adata, "day", n_bins=3)
    bins = adata.obs.groupby("time_bin")["day"]
    assert bins.size().tolist() == [40, 40, 40]
    np.testing.assert_allclose(bins.median(), bins.median().index)
    assert quick_fit(adata, "time_bin").obs["mioflow_time"].nunique() == 3


def test_binning_leaves_gaps_and_warns_of_ties():
    adata = cells(np.zeros((8, 1)), [0, 0, 0, 0, 0, 0, 1, np.inf])
    with pytest.warns(UserWarning, match="only 2 bins"):
        mf.pp.bin_time(adata, "day")
    np.testing.assert_array_equal(adata.obs["time_bin"], [0, 0, 0, 0, 0, 0, 1, np.nan])


@pytest.mark.parametrize("dtype", ["int32", float, "float32", "Int64", "category", str])
def test_the_integer_na_of_r_is_missing(dtype):
    days = pd.Series([0, 2, 4, 6, np.iinfo("int32").min]).astype(dtype)
    with pytest.warns(UserWarning, match="1 cells have no time"):
        np.testing.assert_array_equal(parse(days), [0, 2, 4, 6, np.nan])
    adata = cells(np.zeros((5, 1)), days)
    mf.pp.bin_time(adata, "day", n_bins=2)
    np.testing.assert_array_equal(adata.obs["time_bin"], [1, 1, 5, 5, np.nan])


@pytest.mark.parametrize("order", [["ZT18", "ZT22", "ZT2"], [18, 22, 2]])
def test_an_order_that_the_numbers_contradict_is_shown(order):
    clock = pd.Categorical(order, order, ordered=True)
    with pytest.warns(UserWarning, match=r"18', '\w*22', '\w*2', but .*2', '\w*18', '\w*22'"):
        assert parse(clock) == [18, 22, 2]
    with silence():
        assert parse(clock, times={order[2]: 26}) == [18, 22, 26]
        parse(clock.as_unordered())
