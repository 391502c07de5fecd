"""Numbers as Fortran prints them."""

import re

import numpy as np
from jaxtyping import Float

from lrnr_jax.formats.source import DataError

# Text is split this many bytes at a time, since its words take several times its own memory.
_CHUNK = 2**18
_SPACE = re.compile(rb"\s")
# An exponent of three digits loses its letter, and a narrow format leaves no space before a sign.
_BARE_EXPONENT = re.compile(rb"(\.\d+)([+-]\d{3})(?![\d.])")
_FUSED = re.compile(rb"([Ee][+-]\d\d)(?=[+-]|\d\.|\.)|([Ee][+-]\d{3})(?=[+-]|\d\.)")


def parse_numbers(text: bytes, name: object) -> Float[np.ndarray, " n"]:
    """Every number in `text`, whatever the line breaks."""
    parts = []
    start = 0
    while len(text) - start > _CHUNK and (space := _SPACE.search(text, start + _CHUNK)):
        parts.append(_parse(text[start : space.start()], name))
        start = space.start()
    last = _parse(text[start:], name)
    return np.concatenate([*parts, last]) if parts else last


def parse_number(word: bytes, name: object) -> float:
    """One number."""
    try:
        return float(word)
    except ValueError:
        try:
            return float(_repair(word))
        except ValueError:
            raise _not_a_number(word, name) from None


def _parse(text: bytes, name: object) -> Float[np.ndarray, " n"]:
    words = text.split()
    try:
        return np.fromiter(map(float, words), np.float64, len(words))
    except ValueError:
        return np.array([parse_number(word, name) for word in _repair(text).split()])


def _repair(text: bytes) -> bytes:
    text = _BARE_EXPONENT.sub(rb"\1E\2", text.replace(b"D", b"E").replace(b"d", b"E"))
    return _FUSED.sub(rb"\g<0> ", text)


def _not_a_number(word: bytes, name: object) -> DataError:
    if b"*" in word:
        return DataError(
            f"{name}: asterisks stand where a number was too wide for its Fortran format; widen "
            "the format and run again"
        )
    return DataError(f"{name}: {word[:30].decode('latin-1')!r} is not a number; it is damaged")
