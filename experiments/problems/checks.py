"""Checks on the settings that the set-ups share."""

from numbers import Integral


def check_count(value: int, name: str, least: int) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if not isinstance(value, Integral) or value < least:
        raise ValueError(f"{name} is {value!r}; pass a whole number of at least {least}")
