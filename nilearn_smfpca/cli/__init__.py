"""The ``smfpca`` command, a thin layer over the public functions."""

import argparse
import warnings
from collections.abc import Sequence

from nilearn_smfpca._version import __version__
from nilearn_smfpca.cli import fit, maps
from nilearn_smfpca.cli.common import USER_ERRORS, say

_EXAMPLE = f"examples:\n{maps.EXAMPLE}\n{fit.EXAMPLE}"


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0, 1 if some subjects failed, or 2 if nothing could be done."""
    layout = argparse.RawDescriptionHelpFormatter
    description = "Smooth principal components of maps on a cortical surface."
    parser = argparse.ArgumentParser("smfpca", None, description, _EXAMPLE, formatter_class=layout)
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, module in (("maps", maps), ("fit", fit)):
        text, example = module.__doc__, f"example:\n{module.EXAMPLE}"
        command = commands.add_parser(
            name, help=text, description=text, epilog=example, formatter_class=layout
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    options = parser.parse_args(arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *place, **more: say(f"warning: {message}")
        try:
            return int(options.run(options))
        except USER_ERRORS as error:
            say(f"smfpca: error: {error}")
            return 2
        except KeyboardInterrupt:
            say("smfpca: interrupted")
            return 130
