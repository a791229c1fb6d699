"""Arrays and tables in the forms that the page's script reads."""

from __future__ import annotations

from base64 import b64encode

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

Data = dict[str, object]


def floats(values: ArrayLike) -> Data:
    """Single precision in base64: shorter than digits, and NaN survives it."""
    return {"float32": b64encode(np.asarray(values, "<f4").tobytes()).decode()}


def columns(table: pd.DataFrame, numbers: str = "", texts: str = "") -> Data:
    """The columns named, with spaces between the names. A missing text is empty."""
    return {name: floats(table[name]) for name in numbers.split()} | {
        name: [x if isinstance(x, str) else "" for x in table[name]] for name in texts.split()
    }
