"""A MkDocs hook that fills reference.md with the docstring of every name in `lrnr.__all__`."""

import inspect

import lrnr_jax as lrnr

MARKER = "<!-- public names -->"


def on_page_markdown(markdown: str, **_: object) -> str:
    """The page, with mkdocstrings' directives in place of the marker."""
    if MARKER not in markdown:
        return markdown
    sections: dict[str, list[str]] = {"Functions": [], "Types": []}
    for name in sorted(lrnr.__all__):
        if name.startswith("_"):
            continue
        public = getattr(lrnr, name)
        # The package imports lazily, so mkdocstrings is sent to the module that defines the name.
        directive = f"::: {public.__module__}.{name}\n    options: {{heading_level: 3}}"
        sections["Types" if inspect.isclass(public) else "Functions"].append(directive)
    parts = [f"## {title}\n\n" + "\n\n".join(entries) for title, entries in sections.items()]
    return markdown.replace(MARKER, "\n\n".join(parts))
