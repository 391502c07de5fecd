"""Text files from any editor or country, as strings."""

import codecs
import re
from pathlib import Path

from lrnr_jax.common.notices import notice
from lrnr_jax.common.types import PathLike
from lrnr_jax.formats.source import MAX_TEXT_BYTES, DataError, check_size

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile("[\0-\x08\x0e-\x1a]")
_DOS_END_OF_FILE = "\x1a"
# How much of a file shows whether it is UTF-16, and whether it is text at all.
_UTF16_SAMPLE = 400
_TEXT_SAMPLE = 4096
# The shortest number takes a digit and a separator.
_BYTES_PER_NUMBER = 2


def read_text(path: PathLike, *, encoding: str | None = None) -> str:
    """The text of a file; see `decode_text`."""
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist; check the path")
    if not path.is_file():
        raise DataError(f"{path} is not a file; name a text file")
    size = path.stat().st_size
    if size > MAX_TEXT_BYTES:
        raise DataError(f"{path} is over the limit of {MAX_TEXT_BYTES:,} bytes for text; use npz")
    check_size(size // _BYTES_PER_NUMBER, path)
    return decode_text(path.read_bytes(), path, encoding=encoding)


def decode_text(content: bytes, name: object, *, encoding: str | None = None) -> str:
    """Text with "\\n" line ends, from UTF-8, UTF-16, UTF-32 or, with a notice, Windows-1252."""
    known = encoding or _evident_encoding(content)
    guessed = False
    try:
        text = content.decode(known or "utf-8")
    except LookupError:
        raise DataError(f"`encoding` is {encoding!r}; use a name like utf-8 or cp1251") from None
    except UnicodeError as error:
        if known is not None:
            raise DataError(f"{name} is not {known} text ({error}); save it as UTF-8") from None
        text = content.decode("cp1252", errors="replace")
        guessed = True
    text = text.lstrip("\ufeff").rstrip(_DOS_END_OF_FILE)
    if "\0" in text or _CONTROL.search(text, 0, _TEXT_SAMPLE):
        raise DataError(
            f"{name} is in no format that can be read here; export it as CSV, NetCDF, HDF5 or VTK, "
            "or load it in Python and use Snapshots.from_grid"
        )
    if guessed:
        notice(f"{name} is not Unicode; read as Windows-1252. If names look wrong, set `encoding`")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _evident_encoding(content: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero in every second byte of UTF-16."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    even = content[0:_UTF16_SAMPLE:2]
    odd = content[1:_UTF16_SAMPLE:2]
    if odd.count(0) > len(odd) / 2 and not even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and not odd.count(0):
        return "utf-16-be"
    return None
