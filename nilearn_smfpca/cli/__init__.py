"""The ``smfpca`` command, a thin layer over the public functions."""

import argparse
import signal
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from nilearn_smfpca._checks import as_command
from nilearn_smfpca._version import __version__
from nilearn_smfpca.cli import apply, fit, maps
from nilearn_smfpca.cli.common import Logger

_COMMANDS = {"maps": maps, "fit": fit, "apply": apply}
_USER_ERRORS = (ValueError, TypeError, OSError, MemoryError, ImportError)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0, 1 if some subjects failed, or 2 if nothing could be done."""
    options = _parser().parse_args(arguments)
    logger = Logger(set(vars(options)))
    with warnings.catch_warnings(), as_command():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = logger.warn
        try:
            with _interrupted_by_sigterm():
                return int(options.run(options, logger))
        except _USER_ERRORS as error:
            logger.say(f"smfpca: error: {error}")
            return 2
        except KeyboardInterrupt as interruption:
            logger.say("smfpca: interrupted")
            return 128 + (signal.SIGTERM if interruption.args else signal.SIGINT)


def _parser() -> argparse.ArgumentParser:
    layout = argparse.RawDescriptionHelpFormatter
    description = "Smooth principal components of maps on a cortical surface."
    examples = "\n".join(["examples:", *(module.EXAMPLE for module in _COMMANDS.values())])
    parser = argparse.ArgumentParser("smfpca", None, description, examples, formatter_class=layout)
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, module in _COMMANDS.items():
        text, example = module.__doc__, f"example:\n{module.EXAMPLE}"
        command = commands.add_parser(
            name, help=text, description=text, epilog=example, formatter_class=layout
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


@contextmanager
def _interrupted_by_sigterm() -> Iterator[None]:
    """Treat a scheduler's signal like Ctrl-C, so that drafts are cleared."""

    def interrupt(number: int, frame: object) -> None:
        raise KeyboardInterrupt(number)

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
