"""Prepares Python's values for binding to a query's placeholders."""

from __future__ import annotations

import datetime
import decimal
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, Union

from bjoin._native import Error

Parameters = Union[Sequence[object], Mapping[str, object], None]

MOST_DIGITS = 38


def _decimal(value: decimal.Decimal) -> tuple[str, str]:
    text = format(value, "f")
    whole, _, fraction = text.lstrip("-").partition(".")
    digits = max(1, len(whole.lstrip("0")) + len(fraction))
    if not value.is_finite() or digits > MOST_DIGITS:
        raise Error(f"the parameter {value} is no number of up to {MOST_DIGITS} digits")
    return text, f"Decimal128({digits}, {len(fraction)})"


def _length(value: datetime.timedelta) -> tuple[str, str]:
    """It has no days, which a change of the clocks would make longer or shorter."""
    microseconds = value // datetime.timedelta(microseconds=1)
    nanoseconds = 1000 * microseconds + getattr(value, "nanoseconds", 0)
    return f"{nanoseconds} nanoseconds", "Interval(MonthDayNano)"


def _prepared(value: Any) -> object:
    """The value itself, or its text and the name of its Arrow type."""
    if type(value).__name__ in ("NaTType", "NAType"):
        return None
    if value is None or isinstance(value, (bool, str, bytes)):
        return value
    if isinstance(value, datetime.datetime):
        unit = "ns" if getattr(value, "nanosecond", 0) else "µs"
        zone = "" if value.utcoffset() is None else ', "UTC"'
        return value.isoformat(), f"Timestamp({unit}{zone})"
    if isinstance(value, datetime.date):
        return value.isoformat(), "Date32"
    if isinstance(value, datetime.time) and value.tzinfo is None:
        return value.isoformat(), "Time64(ns)"
    if isinstance(value, datetime.timedelta):
        return _length(value)
    if isinstance(value, decimal.Decimal):
        return _decimal(value)
    if isinstance(value, (list, tuple)):
        return [_prepared(item) for item in value]
    if getattr(getattr(value, "dtype", None), "kind", "") in ("m", "M"):
        return _prepared(value.astype(value.dtype.name.split("[")[0] + "[us]").tolist())
    if isinstance(value, numbers.Integral):
        whole = int(value)
        return whole if -(2**63) <= whole < 2**63 else _decimal(decimal.Decimal(whole))
    if isinstance(value, numbers.Real):
        return repr(float(value)), "Float64"
    if hasattr(value, "tolist"):
        return _prepared(value.tolist())
    raise Error(f"a {type(value).__name__} cannot be a parameter")


def named_values(parameters: Parameters) -> list[tuple[str, object]]:
    """Each value with its name. Those of a list are named 1, 2 and so on."""
    if isinstance(parameters, Mapping):
        return [(str(name), _prepared(value)) for name, value in parameters.items()]
    if parameters is not None and not isinstance(parameters, (list, tuple)):
        raise Error("give the parameters as a list or a dict, and each table by its name")
    return [(str(at), _prepared(value)) for at, value in enumerate(parameters or (), start=1)]
