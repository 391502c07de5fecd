"""What all commands share: one-line errors and warnings, exit codes, and `--json`."""

import argparse
import json
import re
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

from lrnr_jax.common.cache import cache_root

FAILED, BAD_INPUT, NOT_GOOD = 1, 2, 3


class Reply(NamedTuple):
    """A command's answer: as text, as JSON, and as an exit code."""

    text: str
    facts: dict[str, Any]
    code: int = 0


class Parser(argparse.ArgumentParser):
    """A parser with one-line errors, which takes -1e5 or -1:1:50 for a value."""

    def __init__(self, **options: Any) -> None:
        # Without abbreviations, a later flag can never change what a script means.
        layout = argparse.RawDescriptionHelpFormatter
        super().__init__(formatter_class=layout, allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"^-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"{self.prog}: error: {message}; see {self.prog} --help\n")


def add_json(parser: argparse.ArgumentParser) -> None:
    """Add `--json`."""
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def execute(command: Callable[[argparse.Namespace], Reply], args: argparse.Namespace) -> int:
    """Run a command, print its reply or its error, and return the exit code."""

    def say(kind: str, message: object) -> str:
        def flag(match: re.Match[str]) -> str:
            name = {"time": "time_name"}.get(match[1], match[1])
            return f"--{name.replace('_', '-')}" if hasattr(args, name) else match[0]

        line = re.sub(r"`(\w+)`", flag, " ".join(str(message).split()))
        line = line if line.isprintable() else repr(line)[1:-1]
        print(f"lrnr: {kind}: {line}", file=sys.stderr)
        return line

    def fail(message: object, code: int) -> int:
        line = say("error", message)
        if args.json:
            print(json.dumps({"error": line, "exit_code": code}))
        return code

    def warn(message: object, *_: Any, **__: Any) -> None:
        say("warning", message)

    with warnings.catch_warnings():
        warnings.showwarning = warn
        try:
            reply = command(args)
        except (ValueError, FileNotFoundError, FileExistsError) as error:
            return fail(error, BAD_INPUT)
        except (OSError, ImportError, MemoryError) as error:
            return fail(str(error) or "out of memory", FAILED)
        except KeyboardInterrupt as error:
            number = getattr(error, "number", None)
            saved = f"{error}; the checkpoint is saved, so add --resume to go on"
            return fail(saved if number else "interrupted", 128 + (number or 2))
    text = json.dumps(reply.facts, indent=1) if args.json else reply.text
    if text:
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding))
    return reply.code


def keep_compilations() -> None:
    """Let JAX keep compiled programs in the user's cache, unless they have set that up already."""
    import jax

    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    folder = cache_root() / "compiled"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", 2**28)
