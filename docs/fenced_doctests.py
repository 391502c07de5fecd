"""A Griffe extension that shows a docstring's doctest as code, which Markdown reads as quotes."""

import re

import griffe

# From a prompt at the start of a line to the next blank line.
DOCTEST = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)


class FencedDoctests(griffe.Extension):
    """Puts a code fence around each doctest."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        """Griffe calls this for each module, class, function and attribute that it finds."""
        if obj.docstring:
            obj.docstring.value = DOCTEST.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
