"""Long checks share the fixtures of the tests, and each reports as soon as it ends."""

import signal

import pytest

from tests.conftest import reference, shared, tailfield  # noqa: F401


class Progress:
    """pytest keeps figures and failures for the end, which here is an hour away."""

    def __init__(self, terminal):
        self.terminal, self.seconds = terminal, {}

    @pytest.hookimpl(trylast=True)
    def pytest_runtest_logreport(self, report):
        seconds = self.seconds[report.nodeid] = self.seconds.get(report.nodeid, 0) + report.duration
        if report.when == "call" or not report.passed:
            head = f"{report.outcome.upper()} in {seconds:.0f} s: {report.nodeid}"
            parts = [head, report.capstdout.strip(), "" if report.passed else report.longreprtext]
            self.terminal.write("\n" + "\n".join(filter(None, parts)) + "\n", flush=True)


def pytest_sessionstart(session):
    # A shell's background job ignores SIGINT, and so would the commands that the checks interrupt.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    plugins = session.config.pluginmanager
    if not hasattr(session.config, "workerinput"):
        plugins.register(Progress(plugins.get_plugin("terminalreporter")))
