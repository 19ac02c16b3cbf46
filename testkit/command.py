"""The command line, in this process."""

import sys
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from typing import NamedTuple
from unittest.mock import patch

import pytest

from tomoserve.cli import main

COMMAND = [sys.executable, "-m", "tomoserve"]


class Ended(NamedTuple):
    status: int
    out: str
    err: str


def tomoserve(*words):
    """Any exception other than the exit, which a user would see as a traceback, fails the test."""
    out, err = StringIO(), StringIO()
    with (
        patch.object(sys, "argv", ["tomoserve", *map(str, words)]),
        redirect_stdout(out),
        redirect_stderr(err),
        pytest.raises(SystemExit) as ended,
    ):
        main()
    return Ended(ended.value.code, out.getvalue(), err.getvalue())


def succeed(*words):
    ended = tomoserve(*words)
    assert ended.status == 0, ended.err
    return ended
