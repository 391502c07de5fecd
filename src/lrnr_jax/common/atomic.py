"""Small text files that are replaced whole or not at all."""

from pathlib import Path


def replace_text(path: Path, text: str) -> Path:
    """Write beside `path`, and then rename."""
    draft = path.with_name(f".{path.name}.part")
    draft.write_text(text, encoding="utf-8", errors="replace")
    return draft.replace(path)
