"""Run the command inside the test's own process, which spares the start of a new one."""

import json
import os
import signal
import subprocess
import sys
import warnings
from unittest import mock

import pytest

from rbrte_mpi.cli.main import main


class InProcess:
    """As `run`, `result` and `refusal` of `support.commands`, for one rank."""

    def __init__(self, capsys):
        self._capsys = capsys

    def run(self, *arguments, status=0):
        """Call `main`, and then undo what it sets for the whole process."""
        words = ["rbrte", *map(str, arguments)]
        numbers = signal.SIGINT, signal.SIGTERM, signal.SIGUSR1
        handlers = {number: signal.getsignal(number) for number in numbers}
        self._capsys.readouterr()
        with mock.patch.object(sys, "argv", words), mock.patch.dict(os.environ):
            try:
                with warnings.catch_warnings():
                    returned = main()
            finally:
                for number, handler in handlers.items():
                    if signal.getsignal(number) != handler:
                        signal.signal(number, handler)
        stdout, stderr = self._capsys.readouterr()
        assert returned == status, f"{returned}\n{stdout}\n{stderr}"
        return subprocess.CompletedProcess(words, returned, stdout, stderr)

    def result(self, *arguments):
        return json.loads(self.run(*arguments, "--json").stdout)

    def refusal(self, *arguments, status=2):
        """The one error message of a command that fails."""
        stderr = self.run(*arguments, status=status).stderr
        messages = [line for line in stderr.splitlines() if line.startswith("error: ")]
        assert len(messages) == 1 and "Traceback" not in stderr, stderr
        return messages[0]


@pytest.fixture
def in_process(capsys):
    return InProcess(capsys)
