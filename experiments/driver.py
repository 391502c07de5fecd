"""What the experiments share: their flags, the paper's presets, and the run itself."""

import argparse
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from experiments.presets import PRESETS
from lrnr_jax import Snapshots
from lrnr_jax.cli import interruptible
from lrnr_jax.cli.flags import JSON, settings
from lrnr_jax.cli.runs import job_flags, launch
from lrnr_jax.cli.shell import Parser, Reply, add_flags, execute
from lrnr_jax.common.types import Json
from lrnr_jax.run.folder import check_free
from lrnr_jax.run.origin import Parts

if TYPE_CHECKING:
    from lrnr_jax import Model
    from lrnr_jax.run.reporting import Extra


@dataclass(frozen=True)
class Experiment:
    """One problem.

    Attributes:
        name: Its module, and its folder under runs/.
        about: Its help text.
        load: The training and the withheld frames, for the parsed flags.
        settings: Its settings that differ from the library's defaults.
        add_arguments: Adds flags of its own.
        extras: For the training and the withheld frames, more measurements and figures by name.
    """

    name: str
    about: str | None
    load: Callable[[argparse.Namespace], tuple[Snapshots, Snapshots]]
    settings: Json = field(default_factory=dict)
    add_arguments: Callable[[argparse.ArgumentParser], None] = lambda parser: None
    extras: Callable[[Snapshots, Snapshots], "dict[str, Extra]"] = lambda train, withheld: {}

    def main(self, argv: Sequence[str] | None = None) -> int:
        """Run it from a command line, and return the exit code."""
        parser = Parser(prog=f"python -m experiments.{self.name}", description=self.about)
        self.add_arguments(parser)
        if self.name in PRESETS:
            parser.add_argument(
                "--preset", choices=["paper"], help="Table 1's size and method, meant for a GPU"
            )
        parser.add_argument(
            "--brief", action="store_true", help="leave out truncation and the hypermode studies"
        )
        add_flags(parser, (*job_flags(Path("runs", self.name)), JSON))
        argv = sys.argv[1:] if argv is None else argv
        args = parser.parse_args(argv)
        args.words = [*parser.prog.split(), *argv]
        with interruptible():
            return execute(self._run, args)

    def _run(self, args: argparse.Namespace) -> Reply:
        preset = PRESETS[self.name] if getattr(args, "preset", None) else self.settings
        settings(args, preset)
        check_free(args.out, overwrite=args.overwrite, resume=args.resume)
        train, withheld = self.load(args)
        extras = self.extras(train, withheld)
        if not args.brief:
            extras = {"reduction": partial(_full_study, train, withheld), **extras}
        return launch(args, Parts(train, withheld), self.name, preset=preset, extras=extras)


def _full_study(train: Snapshots, withheld: Snapshots, model: "Model", folder: Path) -> Json:
    from experiments.studies import full_study  # Imported late, so that --help needs no JAX.

    return full_study(train, withheld, model, folder)


def alternate(data: Snapshots) -> tuple[Snapshots, Snapshots]:
    """The even frames to train on, and the odd ones to withhold."""
    return data[::2], data[1::2]
