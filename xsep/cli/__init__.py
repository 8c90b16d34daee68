"""The `xsep` command. Nothing heavy is imported until a subcommand runs, so --help is instant."""

import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import typer

from xsep.cli import messages
from xsep.cli.commands import app

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    words = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    try:
        with messages.one_line_warnings(), _stopping_cleanly():
            # None makes typer read sys.argv itself, and expand wildcards where the shell does not.
            given = None if arguments is None and sys.argv[1:] else words
            code = app(given, prog_name="xsep", standalone_mode=False) or 0
    except typer.TyperException as error:
        context = getattr(error, "ctx", None)
        hint = f"see {context.command_path if context else 'xsep'} --help"
        messages.error(f"{error.format_message().rstrip('.')}; {hint}")  # type: ignore[attr-defined]
        return 2
    except _Terminated:
        code = 128 + signal.SIGTERM
    except Exception as error:
        if os.environ.get("XSEP_DEBUG"):
            raise
        messages.error(messages.explain(error))
        return 1
    if code > 128:
        messages.error("interrupted")
    return code


class _Terminated(BaseException):
    """SIGTERM, as KeyboardInterrupt is SIGINT."""


def _terminate(*_: object) -> None:
    raise _Terminated


@contextmanager
def _stopping_cleanly() -> Iterator[None]:
    """Let a job scheduler's SIGTERM unwind as Ctrl-C does, which removes unfinished files."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, _terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
