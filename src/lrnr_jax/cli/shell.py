"""What all commands share: their parser, one-line errors and warnings, and exit codes."""

import argparse
import inspect
import json
import os
import re
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, NoReturn

from lrnr_jax.common.machine import cache_root
from lrnr_jax.common.types import Json
from lrnr_jax.evaluation.scoreboard import printable

FAILED = 1
BAD_INPUT = 2
NOT_GOOD = 3

_CACHE_BYTES = 2**28
_STARTED = time.monotonic()


class Reply(NamedTuple):
    """A command's answer: as text, as JSON, and as an exit code."""

    text: str
    facts: Json
    code: int = 0


Run = Callable[[argparse.Namespace], Reply]
# It adds one or more arguments to a parser, or to a group of one.
Flag = Callable[[argparse._ActionsContainer], object]


class Command(NamedTuple):
    """A subcommand: its texts for `--help`, its flags, and the function that runs it."""

    name: str
    about: str
    examples: str
    flags: tuple[Flag, ...]
    run: Run


def command(*flags: Flag) -> Callable[[Run], Command]:
    """Make a function the subcommand of its name. Its docstring is a summary, and then examples."""

    def declare(run: Run) -> Command:
        about, _, examples = (inspect.getdoc(run) or "").partition("\n\n")
        return Command(run.__name__, about, examples, flags, run)

    return declare


def flag(usage: str, about: str | None, **options: Any) -> Flag:
    """An argument as the help shows it: "RUN", "--region LOWER UPPER", or the switch "--band".

    The `options` are those of `add_argument`. A default that is given is stated in the help.
    """
    name, *values = usage.split()
    if not name.startswith("-"):
        name, options["metavar"] = name.lower(), name
    elif not values:
        options["action"] = "store_true"
    elif len(values) == 1:
        options["metavar"] = values[0]
    else:
        options |= {"metavar": tuple(values), "nargs": len(values)}
    if options.get("default") not in (None, []):
        about = f"{about} (default %(default)s)"
    return lambda parser: parser.add_argument(name, help=about, **options)


def one_of(*flags: Flag, required: bool = False) -> Flag:
    """Flags that exclude each other."""
    return lambda parser: add_flags(parser.add_mutually_exclusive_group(required=required), flags)


def section(title: str, *flags: Flag) -> Flag:
    """Flags that the help lists under a heading."""
    return lambda parser: add_flags(parser.add_argument_group(title), flags)


def add_flags(parser: argparse._ActionsContainer, flags: Iterable[Flag]) -> None:
    """Add `flags` to a parser or a group."""
    for add in flags:
        add(parser)


class Parser(argparse.ArgumentParser):
    """A parser with one-line errors, which takes -1e5 or -1:1:50 for a value."""

    def __init__(self, **options: Any) -> None:
        # Without abbreviations, a later flag can never change what a script means.
        layout = argparse.RawDescriptionHelpFormatter
        super().__init__(formatter_class=layout, allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"^-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"{self.prog}: error: {message}; see {self.prog} --help\n")


def flag_of(name: str) -> str:
    """The flag that stands for an argument of the library."""
    return f"--{name.replace('_', '-')}"


def execute(run: Run, args: argparse.Namespace) -> int:
    """Run a command, print its reply or its error, and return the exit code."""
    said: set[str] = set()

    def fail(message: object, code: int) -> int:
        line = _one_line(message, args)
        print(f"lrnr: error: {line}", file=sys.stderr)
        if args.json:
            print(json.dumps({"error": line, "exit_code": code}))
        return code

    def warn(message: object, *_: object, **__: object) -> None:
        line = _one_line(message, args)
        if line not in said:
            said.add(line)
            print(f"lrnr: warning: {line}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = warn
        # A cache that cannot be used only costs time, and JAX would say so for each program.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        try:
            reply = run(args)
        except (ValueError, FileNotFoundError, FileExistsError) as error:
            return fail(error, BAD_INPUT)
        except (OSError, ImportError, MemoryError) as error:
            return fail(str(error) or "out of memory", FAILED)
        except KeyboardInterrupt as error:
            # Only a fit that has saved its checkpoint says which signal stopped it.
            number = getattr(error, "number", None)
            saved = f"{error}; the checkpoint is saved, so add --resume to go on"
            return fail(saved if number else "interrupted", 128 + (number or signal.SIGINT))
    printed = show(json.dumps(reply.facts, indent=1) if args.json else reply.text)
    return reply.code if printed else FAILED


def show(text: str) -> bool:
    """Print in whatever the terminal can show, and say whether that worked."""
    encoding = sys.stdout.encoding or "utf-8"
    try:
        if text:
            print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except OSError as error:
        if not isinstance(error, BrokenPipeError):
            print(f"lrnr: error: cannot write the output ({error.strerror})", file=sys.stderr)
        # Python would otherwise try the same write again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return False
    return True


def show_stage(name: str) -> None:
    """On a terminal, say which stage begins, and how long the command has taken so far."""
    if sys.stderr is not None and sys.stderr.isatty():
        print(f"lrnr: {time.monotonic() - _STARTED:4.0f} s, {name}", file=sys.stderr)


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
    jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
    # By default JAX keeps only programs that took over a second, and most of ours take less.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def _one_line(message: object, args: argparse.Namespace) -> str:
    """A message on one line, with the library's `arguments` as this command's flags."""

    def as_flag(match: re.Match[str]) -> str:
        # The option `time` of `read` is --time-name, to keep it apart from --times.
        names = (match[1], f"{match[1]}_name")
        return next((flag_of(name) for name in names if hasattr(args, name)), match[0])

    return printable(re.sub(r"`(\w+)`", as_flag, " ".join(str(message).split())))
