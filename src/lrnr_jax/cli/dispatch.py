"""The command's parser, and its dispatch."""

import textwrap
from collections.abc import Sequence

from lrnr_jax import __version__
from lrnr_jax.cli.families import estimate, place, propagate, reconstruct, suggest
from lrnr_jax.cli.flags import JSON
from lrnr_jax.cli.models import compress, export, forecast, modes, predict
from lrnr_jax.cli.runs import fit, info, report, tune
from lrnr_jax.cli.shell import NOT_GOOD, Parser, add_flags, execute
from lrnr_jax.runtime.cluster import leave_cluster

COMMANDS = (
    *(info, fit, tune, predict, report),
    *(compress, export, modes, forecast),
    *(estimate, reconstruct, place, propagate, suggest),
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
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in COMMANDS:
        subparser = subparsers.add_parser(
            command.name,
            # argparse takes a help text, but not a description, as a % format string.
            help=command.about.replace("%", "%%"),
            description=command.about,
            epilog=f"examples:\n{textwrap.indent(command.examples, '  ')}",
        )
        add_flags(subparser, (*command.flags, JSON))
        subparser.set_defaults(command=command.run)
    args = parser.parse_args(argv)
    args.words = ["lrnr", *argv]
    code = execute(args.command, args)
    if code not in (0, NOT_GOOD):
        leave_cluster(code)
    return code
