"""Text files from any editor or country, as strings."""

import codecs
import os
import re
from pathlib import Path

from lrnr_jax.common.notices import notice
from lrnr_jax.formats.source import MAX_TEXT_BYTES, DataError, check_size

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

_CONTROL = re.compile("[\0-\x08\x0e-\x1a]")


def decode_text(content: bytes, name: object, *, encoding: str | None = None) -> str:
    """Text with "\\n" line ends, from UTF-8, UTF-16, UTF-32 or, with a notice, Windows-1252."""
    chosen = encoding or next((codec for mark, codec in _MARKS if content.startswith(mark)), None)
    if chosen is None:
        even, odd = (content[start:400:2] for start in (0, 1))
        if odd.count(0) > len(odd) / 2 and not even.count(0):
            chosen = "utf-16-le"
        elif even.count(0) > len(even) / 2 and not odd.count(0):
            chosen = "utf-16-be"
    guessed = False
    try:
        text = content.decode(chosen or "utf-8")
    except LookupError:
        raise DataError(f"`encoding` is {encoding!r}; use a name like utf-8 or cp1251") from None
    except UnicodeError as error:
        if chosen is not None:
            raise DataError(f"{name} is not {chosen} text ({error}); save it as UTF-8") from None
        text, guessed = content.decode("cp1252", errors="replace"), True
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text or _CONTROL.search(text, 0, 4096):
        raise DataError(f"{name} is neither text nor a known binary format; is it damaged?")
    if guessed:
        notice(f"{name} is not Unicode; read as Windows-1252. If names look wrong, set `encoding`")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: str | os.PathLike[str], *, encoding: str | None = None) -> str:
    """The text of a file; see `decode_text`."""
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist; check the path")
    if not path.is_file():
        raise DataError(f"{path} is not a file; name a text file")
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise DataError(f"{path} is over the limit of {MAX_TEXT_BYTES:,} bytes for text; use npz")
    check_size(path.stat().st_size // 2, path)
    return decode_text(path.read_bytes(), path, encoding=encoding)
