"""Checks on the numbers in a method's options."""

import numbers
from typing import Any


def check_count(name: str, value: Any, lowest: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < lowest:
        raise ValueError(f"`{name}` must be an integer of at least {lowest}, not {value!r}.")


def check_between(
    name: str, value: Any, low: float, high: float, *, may_be_low: bool = False
) -> None:
    is_real = isinstance(value, numbers.Real)
    if not (is_real and (low < float(value) < high or (may_be_low and value == low))):
        interval = f"{'[' if may_be_low else '('}{low}, {high})"
        raise ValueError(f"`{name}` must be a Python number in {interval}, not {value!r}.")
