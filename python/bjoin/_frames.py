"""Turns what other libraries call a table into an Arrow stream."""

from __future__ import annotations

import sys
from typing import Any

from bjoin._optional import library


def _is(data: object, package: str, kind: str) -> bool:
    return isinstance(data, getattr(sys.modules.get(package), kind, ()))


def _portable_type(name: str, own: Any) -> Any:
    """A type with the same values, which Polars exports as Arrow's standard has it."""
    polars = library("polars")
    if own == polars.Null:
        return polars.String
    if own == polars.Object:
        raise TypeError(f"its column {name} holds Python objects")
    if str(own) in ("Int128", "UInt128"):
        return polars.Decimal(38, 0)
    if isinstance(own, polars.List):
        return polars.List(_portable_type(name, own.inner))
    if isinstance(own, polars.Array):
        return polars.Array(_portable_type(name, own.inner), own.size)
    if isinstance(own, polars.Struct):
        return polars.Struct({it.name: _portable_type(name, it.dtype) for it in own.fields})
    return own


def arrow_stream(data: Any) -> object:
    if _is(data, "polars", "LazyFrame"):
        data = data.collect()
    if _is(data, "deltalake", "DeltaTable"):
        # Its own scan keeps the object's version and keys. PyArrow's would not follow deletion
        # vectors or column mapping.
        data = library("deltalake").QueryBuilder().register("t", data).execute("SELECT * FROM t")
    if _is(data, "polars", "DataFrame"):
        columns = [it.cast(_portable_type(it.name, it.dtype)) for it in data.get_columns()]
        data = library("polars").DataFrame(columns)
    elif _is(data, "pyarrow.dataset", "Dataset"):
        data = data.to_table()
    elif _is(data, "pandas", "DataFrame"):
        # An index with a name is data. NaN becomes NULL.
        named = [name for name in data.index.names if name is not None and name not in data.columns]
        data = library("pyarrow").Table.from_pandas(
            data.reset_index(named) if named else data, preserve_index=False
        )
    return data.__arrow_c_stream__()
