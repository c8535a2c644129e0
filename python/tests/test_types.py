"""Each kind of column is taken with its values, or refused by name."""

import datetime
import decimal

import bjoin
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest

DAY = datetime.date(2024, 1, 2)
MOMENT = datetime.datetime(2024, 1, 2, 3, 4)
WIDTHS = [8, 16, 32, 64]
POLARS = [
    *[(getattr(pl, f"{sign}Int{bits}"), 7, "7") for sign in ["", "U"] for bits in WIDTHS],
    (pl.Int128, 10**30, str(10**30)),
    (pl.Float32, 0.5, "0.5"),
    (pl.Float64, 0.5, "0.5"),
    (pl.Decimal(9, 2), decimal.Decimal("1.25"), "1.25"),
    (pl.Boolean, True, "true"),
    (pl.String, "é", "é"),
    (pl.Binary, b"a", "61"),
    (pl.Categorical, "a", "a"),
    (pl.Date, DAY, "2024-01-02"),
    (pl.Time, MOMENT.time(), "03:04:00"),
    (pl.Datetime("ms"), MOMENT, "2024-01-02T03:04:00"),
    (pl.Datetime("ns", "UTC"), MOMENT, "2024-01-02T03:04:00Z"),
    (pl.Duration("us"), datetime.timedelta(seconds=1), "PT1S"),
    (pl.Null, None, "NULL"),
    (pl.List(pl.Null), [None], "[NULL]"),
    (pl.List(pl.Int128), [1], "[1]"),
    (pl.Array(pl.Int8, 1), [1], "[1]"),
    (pl.Struct({"a": pl.Int8, "b": pl.Null}), {"a": 1, "b": None}, "{a: 1, b: NULL}"),
]
PANDAS = [
    *[(f"{kind}{bits}", 7, "7") for kind in ["Int", "UInt"] for bits in WIDTHS],
    ("float32", 0.5, "0.5"),
    ("Float64", 0.5, "0.5"),
    ("boolean", True, "true"),
    ("string", "é", "é"),
    ("object", decimal.Decimal("1.25"), "1.25"),
    ("object", DAY, "2024-01-02"),
    ("object", [1], "[1]"),
    ("object", None, "NULL"),
    ("category", "a", "a"),
    ("datetime64[s]", MOMENT, "2024-01-02T03:04:00"),
    ("datetime64[ns, UTC]", MOMENT, "2024-01-02T03:04:00Z"),
    ("timedelta64[ns]", datetime.timedelta(seconds=1), "PT1S"),
    ("interval", pd.Interval(1, 2), "{left: 1.0, right: 2.0}"),
]


def shown(frame):
    return repr(bjoin.sql("FROM t", t=frame)).split("\n")[1:]


@pytest.mark.parametrize(("kind", "value", "text"), POLARS, ids=str)
def test_a_polars_column_keeps_its_values(kind, value, text):
    assert shown(pl.DataFrame({"c": pl.Series([value, None], dtype=kind)})) == [text, "NULL"]


@pytest.mark.parametrize(("kind", "value", "text"), PANDAS, ids=str)
def test_a_pandas_column_keeps_its_values(kind, value, text):
    assert shown(pd.DataFrame({"c": pd.Series([value, None], dtype=kind)})) == [text, "NULL"]


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"odd": pd.period_range("2024-01", periods=1, freq="M")}),
        pd.DataFrame({"odd": [1j]}),
        pd.DataFrame({"odd": [1, "a"]}),
        pl.DataFrame({"odd": pl.Series([object()], dtype=pl.Object)}),
        pl.DataFrame({"odd": pl.Series([2**127 - 1], dtype=pl.Int128)}),
    ],
)
def test_other_columns_are_refused_by_name(frame):
    with pytest.raises(bjoin.Error, match="odd"):
        shown(frame)


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"c": pd.Categorical(["low"], ["low", "high"], ordered=True)}),
        pl.DataFrame({"c": pl.Series(["low"], dtype=pl.Enum(["low", "high"]))}),
    ],
)
def test_an_ordered_category_gets_a_warning(frame):
    with pytest.warns(bjoin.Warning, match="t.c is an ordered category"):
        assert shown(frame) == ["low"]


def test_results_and_datasets_are_tables():
    result = bjoin.sql("SELECT 1 AS a")
    dataset = pyarrow.dataset.dataset(pa.table({"a": [1]}))
    for table in [result, pa.RecordBatchReader.from_stream(result), dataset]:
        assert shown(table) == ["1"]
    assert repr(bjoin.sql('FROM "MyTable"', MyTable=dataset)) == "a\n1"


def test_pandas_values_that_pyarrow_would_cut_are_refused():
    day, noon = (
        datetime.date(2020, 1, 1),
        datetime.datetime(2020, 1, 1, 12, tzinfo=datetime.timezone.utc),
    )
    periods = pd.Categorical(pd.period_range("2020-01", periods=2, freq="M"))
    for values in [[day, noon], [noon.timetz()], periods]:
        with pytest.raises(bjoin.Error, match="odd"):
            bjoin.sql("FROM t", t=pd.DataFrame({"odd": values}))


def test_a_series_and_its_index_are_kept_and_so_are_integers_in_lists():
    series = pd.Series([1], name="x", index=pd.Index([7], name="x"))
    assert bjoin.sql("FROM t", t=series).to_arrow().to_pylist() == [{"x_index": 7, "x": 1}]
    lists = bjoin.sql("SELECT [9007199254740993, NULL] AS x").to_pandas()
    assert list(lists["x"][0]) == [9007199254740993, None]
