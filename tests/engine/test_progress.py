import io
import sys

import pytest

from canopyslope.engine import progress
from canopyslope.engine.progress import Progress


def work(monkeypatch, *, total, done=0, seconds_each=1.0, quiet=False):
    now = 0.0
    monkeypatch.setattr(progress, "monotonic", lambda: now)
    with Progress(quiet).stage("Maps [bold]", total, done) as advance:
        for _ in range(total - done):
            now += seconds_each
            advance()


def test_plain_lines_give_the_time_left_at_this_runs_pace(monkeypatch, capsys):
    work(monkeypatch, total=100, done=70, seconds_each=3)
    assert capsys.readouterr().err.splitlines() == [
        "Maps [bold]: 70/100",
        "Maps [bold]: 80/100, 60 s left",
        "Maps [bold]: 90/100, 30 s left",
        "Maps [bold]: 100/100 in 90 s",
    ]


@pytest.mark.parametrize(("seconds_each", "lines"), [(2**-14, 2), (0.125, 21), (1.5, 241)])
def test_plain_lines_are_few_but_never_more_than_a_minute_apart(monkeypatch, capsys, seconds_each, lines):
    work(monkeypatch, total=9600, seconds_each=seconds_each)
    assert len(capsys.readouterr().err.splitlines()) == lines


def test_a_terminal_gets_a_bar(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    work(monkeypatch, total=5)
    assert all(part in terminal.getvalue() for part in ("Maps [bold]", "━", "5/5 in 5.0 s"))


def test_quiet_says_nothing(monkeypatch, capsys):
    work(monkeypatch, total=5, quiet=True)
    assert capsys.readouterr() == ("", "")
