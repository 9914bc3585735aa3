"""The ``gacm`` command: runs one subcommand, and turns its failure into a message."""

import contextlib
import io
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from importlib import import_module
from types import FrameType

from gacm_sm._cli.arguments import parser
from gacm_sm._cli.log import Log
from gacm_sm._cli.wording import explained

_BAD_INPUT = (ValueError, TypeError, OSError, ImportError, MemoryError)


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    options = parser().parse_args(words)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A console may lack the letters of a user's names.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _stoppable(), Log(words, options) as log:
            # Imported only now, so that --help answers at once.
            text = import_module(f"gacm_sm._cli.{options.command}").run(options, log)
    except _BAD_INPUT as error:
        print(f"gacm: error: {explained(error)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt as stop:
        print("gacm: interrupted; nothing was written.", file=sys.stderr)
        return 128 + (stop.args[0] if stop.args else signal.SIGINT)
    try:
        print(text, flush=True)
    except BrokenPipeError:
        # The reader, such as head, has seen enough. Python would fail again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0


@contextlib.contextmanager
def _stoppable() -> Iterator[None]:
    """A cluster's scheduler stops a job with SIGTERM, which then cleans up as Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def interrupt(number: int, frame: FrameType | None) -> None:
        raise KeyboardInterrupt(number)

    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
