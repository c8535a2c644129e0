"""The data frame libraries, none of which is required."""

import importlib
from typing import Any

from bjoin._native import Error


def library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as cause:
        raise Error(f"this needs {name}: pip install {name}") from cause
