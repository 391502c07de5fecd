"""The command's parser, and its dispatch."""

from collections.abc import Sequence

from lrnr_jax import __version__
from lrnr_jax.cli.commands import (
    compress,
    estimate,
    export,
    fit,
    forecast,
    info,
    modes,
    place,
    predict,
    propagate,
    reconstruct,
    report,
    suggest,
    tune,
)
from lrnr_jax.cli.shell import NOT_GOOD, Parser, add_json, execute
from lrnr_jax.runtime.cluster import leave_cluster

# Each has NAME, EXAMPLES, add_arguments(parser) and run(args) -> Reply; its docstring is its help.
COMMANDS = (
    info,
    fit,
    tune,
    predict,
    report,
    compress,
    export,
    modes,
    forecast,
    estimate,
    reconstruct,
    place,
    propagate,
    suggest,
)

_EPILOG = """\
examples:
  lrnr fit --example euler1d --out run
  lrnr fit _output --out run
  lrnr predict run --times 0:1:101 --grid 400 --out fine.nc

exit codes: 0 done, 1 the system failed (disk, permissions, a missing extra), 2 bad input,
3 the result is not good (a model is useless, a fit diverged, a tolerance was missed, a
parameter is not determined, readings are not explained), 130 or 143 interrupted
"""


def dispatch(argv: Sequence[str]) -> int:
    """Run the subcommand that these arguments name, and return its exit code."""
    parser = Parser(
        prog="lrnr",
        description="Fit low rank neural representations to snapshots of waves and shocks.",
        epilog=_EPILOG,
    )
    parser.add_argument("--version", action="version", version=f"lrnr {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in COMMANDS:
        command = commands.add_parser(
            module.NAME,
            # argparse takes a help text, but not a description, as a % format string.
            help=str(module.__doc__).replace("%", "%%"),
            description=module.__doc__,
            epilog=f"examples:\n{module.EXAMPLES}",
        )
        module.add_arguments(command)
        add_json(command)
        command.set_defaults(command=module.run)
    args = parser.parse_args(argv)
    args.words = ["lrnr", *argv]
    code = execute(args.command, args)
    if code not in (0, NOT_GOOD):
        leave_cluster(code)
    return code
