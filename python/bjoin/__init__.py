"""Fast SQL joins on ranges, overlaps, distances and text, for data frames and files.

>>> import bjoin
>>> bjoin.sql("SELECT * FROM hits JOIN nets ON ip BETWEEN lo AND hi", hits=frame, nets="nets.csv")
"""

from bjoin._joins import join, join_asof
from bjoin._native import Error, Warning, __version__
from bjoin._result import Result
from bjoin._session import Flow, Session, connect, sql

__all__ = [
    "Error",
    "Flow",
    "Result",
    "Session",
    "Warning",
    "__version__",
    "connect",
    "join",
    "join_asof",
    "sql",
]
