import logging
from itertools import count

import pytest
from mpi4py import MPI

from spacetime.runtime import progress


@pytest.fixture
def slow_work(monkeypatch, caplog):
    """Four steps, on a clock that moves on by two seconds whenever it is read."""
    monkeypatch.setattr(progress, "perf_counter", count(0, 2).__next__)
    monkeypatch.delenv("SPACETIME_TERMINAL", raising=False)
    caplog.set_level(logging.INFO, "spacetime")
    return lambda: list(progress.with_progress(range(4), "Marching", MPI.COMM_WORLD))


@pytest.mark.parallel
def test_a_log_gets_plain_lines_from_one_rank(slow_work, caplog, capsys, comm):
    assert slow_work() == [0, 1, 2, 3]
    assert capsys.readouterr() == ("", "")
    assert caplog.messages[:1] == ["  Marching: 25%, about 12 s to go"] * (comm.rank == 0)


def test_a_terminal_gets_a_bar_and_no_lines(slow_work, caplog, capsys, monkeypatch):
    monkeypatch.setenv("SPACETIME_TERMINAL", "1")
    slow_work()
    shown = capsys.readouterr().out
    assert "Marching  75%|" in shown
    assert "to go" in shown
    assert caplog.messages == []
