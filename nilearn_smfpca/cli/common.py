"""What the commands share: some arguments, and the way to speak to the user."""

import argparse
import sys
from dataclasses import dataclass, field
from pathlib import Path

from nilearn_smfpca.cli.wording import in_flags


@dataclass
class Voice:
    """Prints messages in the terms of a command's flags, and keeps the warnings for the report."""

    flags: set[str]
    warnings: list[str] = field(default_factory=list)

    def say(self, message: object) -> None:
        """Print beside the progress bar, not among the results."""
        print(in_flags(message, self.flags), file=sys.stderr, flush=True)

    def warn(self, message: object) -> None:
        """Say a warning, once."""
        if (text := in_flags(message, self.flags)) not in self.warnings:
            self.warnings.append(text)
            self.say(f"warning: {text}")


def add_shared_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments that mean the same in all commands."""
    add = parser.add_argument
    add("--out", required=True, type=Path, metavar="DIR", help="the folder to write to")
    add(
        "--mesh",
        nargs="+",
        metavar="MESH",
        help="a name such as fsaverage5, a file, or left and right",
    )
    add("--session-column", metavar="COLUMN", help="tells visits apart; default: session_id")
    add("--n-jobs", type=int, metavar="N", help="how many cores to use")
    add("--overwrite", action="store_true", help="replace other results in DIR")


def add_region_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the mask and the atlas."""
    add = parser.add_argument
    add("--mask", nargs="+", metavar="FILE", help="the vertices to use: a file, or left and right")
    add("--atlas", nargs="+", metavar="FILE", help="a parcellation: a file, or left and right")
    add("--labels", metavar="FILE", help="the atlas's names, if it has none")
