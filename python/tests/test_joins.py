import datetime
import decimal
import itertools
import random

import bjoin
import pandas as pd
import polars as pl
import pytest

HITS = pl.DataFrame({"IP": [5, 17, 99], "Name": ["p", "q", "r"]})
NETS = pl.DataFrame({"lo": [0, 10, 50], "hi": [9, 19, 60], "Name": ["x", "y", "z"]})


def rows(result):
    return sorted(result.to_polars().rows(), key=repr)


@pytest.mark.parametrize(
    "value",
    [
        None,
        True,
        -(2**63),
        10**30,
        -0.1,
        float("inf"),
        "it's $2; -- \\ é",
        b"\x00\xff",
        decimal.Decimal("-12.050"),
        datetime.date(9999, 12, 31),
        datetime.datetime(9999, 12, 31, 1, 2, 3, 4),
        datetime.datetime(2020, 1, 1, tzinfo=datetime.timezone(datetime.timedelta(hours=2))),
        datetime.time(1, 2, 3, 4),
        [1, None, 3],
    ],
)
def test_a_parameter_comes_back_as_it_was_given(value):
    assert bjoin.sql("SELECT $1 AS v", [value]).to_arrow()["v"].to_pylist() == [value]


def test_parameters_go_by_place_or_name_and_keywords_stay_tables():
    query = 'SELECT "IP" FROM parameters WHERE "IP" > {} ORDER BY 1 LIMIT {}'
    for places, values in [
        (("$1", "$2"), [5, 1]),
        ("??", (5, 1)),
        (("$x", "$n"), {"x": 5, "n": 1}),
    ]:
        assert rows(bjoin.sql(query.format(*places), values, parameters=HITS)) == [(17,)]
    for values, message in [([1], "no value is given for \\$2"), ([1, 2, 3], "given for \\$3")]:
        with pytest.raises(bjoin.Error, match=message):
            bjoin.sql("SELECT $1 + $2", values)


@pytest.mark.parametrize("broadcast", ["auto", "left", "right", "both", "off"])
def test_every_join_type(broadcast):
    counts = {"inner": 2, "left": 3, "right": 3, "full": 4, "semi": 2, "anti": 1}
    for how, count in counts.items():
        found = bjoin.join(HITS, NETS, "a.IP BETWEEN b.lo AND b.hi", how, broadcast=broadcast)
        wanted = ["IP", "Name"] + ([] if how in ("semi", "anti") else ["lo", "hi", "Name_right"])
        assert (found.to_polars().columns, len(rows(found))) == (wanted, count)
    assert len(rows(bjoin.join(HITS, NETS, how="cross", broadcast=broadcast))) == 9


def test_a_limit_keeps_the_first_matches_and_a_result_is_a_table():
    nearest = bjoin.join(HITS, NETS, order_by="abs(a.IP - b.lo), b.lo DESC", limit=1)
    assert [(row[0], row[2]) for row in rows(nearest)] == [(17, 10), (5, 10), (99, 50)]
    again = bjoin.join(nearest, NETS, "a.lo = b.lo -- a comment").to_polars()
    assert again.columns[-3:] == ["lo_right", "hi_right", "Name_right_right"]
    with pytest.raises(bjoin.Error, match="semicolon"):
        bjoin.join(HITS, NETS, "true); DROP TABLE a; SELECT (1")


@pytest.mark.parametrize("is_time", [False, True])
def test_an_as_of_join_agrees_with_pandas(is_time):
    draw = random.Random(1)

    def frame(count):
        times = pd.Series([draw.randrange(60) for _ in range(count)])
        keys = [draw.choice("pqr") for _ in range(count)]
        times = pd.to_datetime(times, unit="s") if is_time else times
        return pd.DataFrame({"At": times, "Key": keys, "n": range(count)})

    left, right = frame(150), frame(90)
    in_order = [own.sort_values("At", kind="stable") for own in (left, right)]
    for direction, is_exact, reach in itertools.product(
        ["backward", "forward", "nearest"], [True, False], [None, 2]
    ):
        tolerance = datetime.timedelta(seconds=reach) if reach and is_time else reach
        options = {"on": "At", "by": "Key", "direction": direction, "tolerance": tolerance}
        options["allow_exact_matches"] = is_exact
        wanted = pd.merge_asof(*in_order, suffixes=("", "_right"), **options)
        found = bjoin.join_asof(left, right, **options).to_pandas()
        wanted, found = (own.sort_values("n", ignore_index=True) for own in (wanted, found))
        pd.testing.assert_frame_equal(found, wanted, check_dtype=False)


def test_the_nearest_of_narrow_integers_does_not_wrap_around():
    left = pl.DataFrame({"t": [100]}, schema={"t": pl.Int8})
    right = pl.DataFrame({"t": [-100, 90], "v": [1, 2]}, schema={"t": pl.Int8, "v": pl.Int8})
    found = bjoin.join_asof(left, right, on="t", direction="nearest")
    assert found.to_polars().rows() == [(100, 2)]
