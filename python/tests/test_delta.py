import datetime

import bjoin
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

NEVER = datetime.datetime(9999, 12, 31, tzinfo=datetime.timezone.utc)


def rows(sql, **tables):
    return [tuple(row.values()) for row in bjoin.sql(sql, **tables).to_arrow().to_pylist()]


def write_history(path):
    first = pa.table({"id": [1, 2, 3], "k": ["a b/c", "x", None]})
    write_deltalake(path, first, partition_by=["k"])
    DeltaTable(path).delete("id = 2")
    DeltaTable(path).create_checkpoint()
    (path / "_delta_log" / f"{0:020}.json").unlink()
    second = pa.table({"id": [4], "k": ["x"], "until": [NEVER]})
    write_deltalake(path, second, mode="append", schema_mode="merge")
    return [(1, "a b/c", None), (3, None, None), (4, "x", NEVER)]


def test_a_table_is_read_by_its_path_and_as_an_object(tmp_path):
    expected, sql = write_history(tmp_path), "SELECT id, k, until FROM t ORDER BY id"
    assert rows(sql, t=tmp_path) == rows(sql, t=DeltaTable(tmp_path)) == expected
    assert rows("SELECT count(*) FROM t", t=DeltaTable(tmp_path, version=1)) == [(2,)]


def test_a_table_in_a_store(stores):
    expected = write_history(stores[0] / "history")
    assert rows("SELECT id, k, until FROM 's3://data/history' ORDER BY id") == expected


@pytest.mark.parametrize("is_in_store", [False, True])
def test_a_session_sees_each_commit(stores, is_in_store):
    name, session = f"growing{is_in_store}", bjoin.connect()
    write_deltalake(stores[0] / name, pa.table({"id": [1, 2]}))
    session.register("t", f"s3://data/{name}" if is_in_store else stores[0] / name)
    assert session.sql("SELECT count(*) FROM t").to_polars().item() == 2
    DeltaTable(stores[0] / name).delete("id > 0")
    assert session.sql("SELECT count(*) FROM t").to_polars().item() == 0
