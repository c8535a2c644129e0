"""The rows of a query."""

from __future__ import annotations

import html
import os
from typing import TYPE_CHECKING

from bjoin._native import Rows
from bjoin._optional import library

if TYPE_CHECKING:
    import pandas
    import polars
    import pyarrow

SHOWN_ROWS = 20
MORE = f"Only the first {SHOWN_ROWS} rows are shown."


class _Computed:
    def __init__(self, rows: Rows) -> None:
        self._stream = rows.collected()

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._stream


class Result:
    """A planned query. It runs each time that its rows are asked for."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        """The rows as an Arrow stream, computed as they are read."""
        return self._rows.stream()

    def to_arrow(self) -> pyarrow.Table:
        """All rows, as a PyArrow table."""
        return library("pyarrow").table(_Computed(self._rows))

    def to_polars(self) -> polars.DataFrame:
        """All rows, as a Polars frame."""
        frame: polars.DataFrame = library("polars").DataFrame(_Computed(self._rows))
        return frame

    def to_pandas(self) -> pandas.DataFrame:
        """All rows, as a pandas frame. Integers with NULLs stay exact. It needs PyArrow too."""
        pandas, types, table = library("pandas"), library("pyarrow").types, self.to_arrow()
        frame = table.to_pandas(integer_object_nulls=True)
        for name, column in zip(table.column_names, table.columns):
            if column.null_count and types.is_integer(column.type):
                exact = pandas.api.types.pandas_dtype(str(column.type).title().replace("Ui", "UI"))
                frame[name] = exact.__from_arrow__(column)
        return frame

    def write(self, path: str | os.PathLike[str]) -> None:
        """Writes the rows as .csv, .tsv, .json, .parquet or .xlsx, whole or not at all."""
        self._rows.write(os.fspath(path))

    def explain(self, analyze: bool = False) -> str:
        """The physical plan. With `analyze`, the query runs and the plan has its metrics."""
        return self._rows.explain(analyze)

    def __repr__(self) -> str:
        lines = self._rows.preview(SHOWN_ROWS + 1)
        shown = lines[: SHOWN_ROWS + 1]
        widths = [max(map(len, column)) for column in zip(*shown)]
        text = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in shown]
        return "\n".join(text + [MORE] * (len(lines) - len(shown)))

    def _repr_html_(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            return (
                "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"
            )

        names, *lines = self._rows.preview(SHOWN_ROWS + 1)
        body = "".join(row(line, "td") for line in lines[:SHOWN_ROWS])
        note = f"<p>{MORE}</p>" if len(lines) > SHOWN_ROWS else ""
        return f"<table><thead>{row(names, 'th')}</thead><tbody>{body}</tbody></table>{note}"
