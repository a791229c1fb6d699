"""Numbers, counts and short tables as a reader wants them."""

from __future__ import annotations

from html import escape
from math import isfinite
from typing import TypeGuard

MOST_WARNINGS = 5
BLANK = "–"
Z95 = 1.959964  # standard deviations to either side, for a 95 % interval


def known(value: float | None) -> TypeGuard[float]:
    """Whether it is a number. A summary read from JSON holds None where there was a NaN."""
    return value is not None and isfinite(value)


def number(value: float | None, digits: int = 4) -> str:
    """To so many significant digits, but large values whole and never as 1.2e+04."""
    if not known(value):
        return BLANK
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value:.{digits}g}"


def fixed(value: float | None, decimals: int) -> str:
    return f"{value:z,.{decimals}f}" if known(value) else BLANK


def signed(position: float) -> str:
    """A tap position."""
    return f"{round(position, 2):+g}".replace("-", "−") if round(position, 2) else "0"


def chance(probability: float | None) -> str:
    """A probability in percent that never claims certainty."""
    if not known(probability):
        return BLANK
    if not 0.01 <= probability <= 0.99:
        return "<1 %" if probability < 0.01 else ">99 %"
    return f"{100 * probability:.0f} %"


def count(amount: int, noun: str, plural: str = "") -> str:
    return f"{amount:,} {noun if amount == 1 else plural or noun + 's'}"


def first_few(warnings: list[str]) -> list[str]:
    more = len(warnings) - MOST_WARNINGS
    return warnings[:MOST_WARNINGS] + [f"and {more:,} more"] * (more > 0)


def card(heading: str, rows: list[tuple[str, str]], warnings: list[str]) -> str:
    """A small HTML table for a notebook."""
    cells = "".join(
        f'<tr><th style="text-align: left; white-space: nowrap">{escape(name)}</th>'
        f'<td style="text-align: left">{escape(text)}</td></tr>\n'
        for name, text in [*rows, *(("Warning", text) for text in first_few(warnings))]
    )
    # The two classes keep MathJax from typesetting names that hold dollar signs.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore">\n<strong>{escape(heading)}</strong>\n'
        f"<table>\n{cells}</table>\n</div>"
    )
