"""Joins as function calls. Each writes the SQL that one would write by hand."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Literal, Union

from bjoin._native import Error, check_clause
from bjoin._result import Result
from bjoin._session import Session

How = Literal["inner", "left", "right", "full", "cross", "semi", "anti"]
Broadcast = Literal["auto", "left", "right", "both", "off"]
Direction = Literal["backward", "forward", "nearest"]
Names = Union[str, Sequence[str], None]

JOINS = {
    "inner": "JOIN",
    "left": "LEFT JOIN",
    "right": "RIGHT JOIN",
    "full": "FULL JOIN",
    "cross": "JOIN",
    "semi": "LEFT SEMI JOIN",
    "anti": "LEFT ANTI JOIN",
}
MODES = ("auto", "left", "right", "both", "off")
ROW = "__place"
NARROW_INTEGERS = ("Int8", "Int16", "Int32")


def _check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise Error(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def _types(session: Session, table: str) -> dict[str, str]:
    return dict(session._native.columns(table))


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _clause(name: str, text: str) -> str:
    """The line break ends any comment in it."""
    check_clause(name, text)
    return text + "\n"


def _select_list(left: list[str], right: list[str], suffixes: Sequence[str | None]) -> str:
    """A name that both sides have gets its side's suffix, as often as it takes to be free."""
    taken, items = {*left, *right}, []
    for table, names, others, suffix in zip("ab", (left, right), (right, left), suffixes):
        for name in names:
            column, new = f"{table}.{_quoted(name)}", name
            while suffix and name in others and new in taken:
                new += suffix
            taken.add(new)
            items.append(column if new == name else f"{column} AS {_quoted(new)}")
    return ", ".join(items)


def join(
    left: object,
    right: object,
    on: str | None = None,
    how: How = "inner",
    *,
    broadcast: Broadcast = "auto",
    order_by: str | None = None,
    limit: int | None = None,
) -> Result:
    """Joins two tables on any SQL condition, in which they are called `a` and `b`.

    A table is anything that `Session.register` takes. A name that both have gets `_right`.
    `broadcast` says which side is held in memory and indexed. With `limit`, each row of `a` keeps
    only its first matches by `order_by`, which is written as after `ORDER BY`.

    >>> join(hits, nets, "a.ip BETWEEN b.lo AND b.hi", how="left")
    >>> join(homes, shops, order_by="abs(a.x - b.x)", limit=3)
    """
    _check_choice("how", how, list(JOINS))
    _check_choice("broadcast", broadcast, MODES)
    if on is None and limit is None and how != "cross":
        raise Error('a join needs a condition, a limit, or how="cross"')
    condition = "true" if on is None else f"({_clause('on', on)})"
    if limit is not None:
        if isinstance(limit, bool) or not hasattr(limit, "__index__") or limit < 0:
            raise Error(f"limit must be a number of rows, not {limit!r}")
        _check_choice("with a limit, how", how, ("inner", "left", "cross"))
        order = "" if order_by is None else f"ORDER BY {_clause('order_by', order_by)}"
        other = f"LATERAL (SELECT * FROM b WHERE {condition} {order} LIMIT {int(limit)}) b ON true"
    elif order_by is not None:
        raise Error("order_by needs a limit, the number of matches that each row keeps")
    else:
        other = f"b ON {condition}"
    session = Session()
    session.register("a", left)
    session.register("b", right)
    of_right = [] if how in ("semi", "anti") else list(_types(session, "b"))
    outputs = _select_list(list(_types(session, "a")), of_right, (None, "_right"))
    setting = "" if broadcast == "auto" else f"SET broadcast_join.mode = '{broadcast}';"
    return session.sql(f"{setting} SELECT {outputs} FROM a {JOINS[how]} {other}")


def _key_names(name: str, both: Names, left: Names, right: Names) -> tuple[list[str], list[str]]:
    if both is not None and (left is not None or right is not None):
        raise Error(f"give either {name}, or left_{name} and right_{name}")
    sides = [own if both is None else both for own in (left, right)]
    ones, others = ([own] if isinstance(own, str) else list(own or ()) for own in sides)
    if len(ones) != len(others):
        raise Error(f"left_{name} and right_{name} must name as many columns")
    return ones, others


def _index_name(frame: object) -> str:
    name = getattr(getattr(frame, "index", None), "name", None)
    if not isinstance(name, str):
        raise Error("to join on an index, give it a name, as with frame.rename_axis('time')")
    return name


def _in_order(table: object) -> object:
    """One partition reads a file's rows in their order."""
    if not isinstance(table, (str, os.PathLike)):
        return table
    return Session().sql("SET datafusion.execution.target_partitions = 1; FROM t", t=table)


def join_asof(
    left: object,
    right: object,
    on: str | None = None,
    left_on: str | None = None,
    right_on: str | None = None,
    left_index: bool = False,
    right_index: bool = False,
    by: Names = None,
    left_by: Names = None,
    right_by: Names = None,
    suffixes: Sequence[str | None] = (None, "_right"),
    tolerance: object = None,
    allow_exact_matches: bool = True,
    direction: Direction = "backward",
) -> Result:
    """Joins each row of `left` with the closest row of `right`, as pandas' `merge_asof` does.

    The arguments and the rows are those of `merge_asof`. But a table is anything that
    `Session.register` takes, neither needs to be sorted, and the rows come in any order.

    >>> join_asof(trades, quotes, on="time", by="symbol", tolerance=timedelta(seconds=2))
    """
    _check_choice("direction", direction, ("backward", "forward", "nearest"))
    left_on = _index_name(left) if left_index else left_on
    right_on = _index_name(right) if right_index else right_on
    times, keys = _key_names("on", on, left_on, right_on), _key_names("by", by, left_by, right_by)
    if len(times[0]) != 1:
        raise Error("an as-of join needs one column to order by, in on, or in left_on and right_on")
    if tolerance is not None and tolerance < tolerance * 0:  # type: ignore[operator]
        raise Error("tolerance must not be negative")
    session = Session()
    session.register("a", left)
    session._register_rows("b", _in_order(right), ROW)
    types = _types(session, "a")
    columns = list(types), list(_types(session, "b"))[:-1]
    pairs = list(zip(times[0] + keys[0], times[1] + keys[1]))
    for side, names, known in zip(("left", "right"), zip(*pairs), columns):
        for name in set(names) - set(known):
            raise Error(f"the {side} table has no column {name!r}; it has {', '.join(known)}")

    (own, other), *equal = ((f"a.{_quoted(one)}", f"b.{_quoted(two)}") for one, two in pairs)
    terms = [f"({one} IS NOT DISTINCT FROM {two})" for one, two in equal]
    or_equal = "=" if allow_exact_matches else ""
    # Of rows with one time, pandas takes the last when it looks back, and else the first.
    if direction == "backward":
        terms.append(f"{other} <{or_equal} {own}")
        order = f"{other} DESC, b.{ROW} DESC"
    elif direction == "forward":
        terms.append(f"{other} >{or_equal} {own}")
        order = f"{other}, b.{ROW}"
    else:
        are_known = f"{own} IS NOT NULL AND {other} IS NOT NULL"
        terms.append(are_known if allow_exact_matches else f"{other} <> {own}")
        # The difference of two narrow integers would wrap around.
        wide = f"CAST({own} AS BIGINT)" if types[times[0][0]] in NARROW_INTEGERS else own
        distance = f"greatest({wide}, {other}) - least({wide}, {other})"
        order = f"{distance}, {other}, CASE WHEN {other} <= {own} THEN -b.{ROW} ELSE b.{ROW} END"
    if tolerance is not None:
        terms += [] if direction == "forward" else [f"{other} >= {own} - $1"]
        terms += [] if direction == "backward" else [f"{other} <= {own} + $1"]
    shared = {one for one, two in pairs if one == two}
    outputs = _select_list(
        columns[0], [name for name in columns[1] if name not in shared], suffixes
    )
    closest = f"SELECT * FROM b WHERE {' AND '.join(terms)} ORDER BY {order} LIMIT 1"
    query = f"SELECT {outputs} FROM a LEFT JOIN LATERAL ({closest}) b ON true"
    return session.sql(query, None if tolerance is None else [tolerance])
