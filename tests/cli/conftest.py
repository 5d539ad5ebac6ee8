import contextlib
import io
import sys
from types import SimpleNamespace

import pytest

from jaxepi import cli


@pytest.fixture(scope="session")
def jaxepi():
    """Runs a command in this process, in a folder, and leaves `sys.path` as it was."""

    def run(folder, command):
        out, err = io.StringIO(), io.StringIO()
        with (
            pytest.MonkeyPatch.context() as patch,
            contextlib.redirect_stdout(out),
            contextlib.redirect_stderr(err),
        ):
            patch.chdir(folder)
            patch.setattr(sys, "path", list(sys.path))
            try:
                status = cli.main(command.split())
            except SystemExit as stop:
                status = stop.code
        return SimpleNamespace(
            status=status, out=out.getvalue(), err=err.getvalue(), text=" ".join(out.getvalue().split())
        )

    return run
