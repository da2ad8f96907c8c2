"""Progress is a bar where somebody watches, and a few plain lines in a log."""

import io
from types import SimpleNamespace

import pytest

from cocojax.runtime.progress import progress_bar


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.fixture(params=["updates", "an iterable"])
def written(request, monkeypatch):
    """What a stream is sent by work whose steps each take a second, on a clock of the test's."""
    clock = SimpleNamespace(now=1000.0)
    monkeypatch.setattr("tqdm.std.time", lambda: clock.now)

    def work(stream, steps, shown=True):
        monkeypatch.setattr("sys.stderr", stream)
        if request.param == "updates":
            with progress_bar("steps", shown, total=steps) as bar:
                for _ in range(steps):
                    clock.now += 1
                    bar.update()
        else:
            for _ in progress_bar("steps", shown, iterable=range(steps)):
                clock.now += 1
        return stream and stream.getvalue()

    return work


def test_a_log_gets_a_line_every_30_seconds(written):
    assert written(io.StringIO(), 100) == (
        "30%, 30/100 steps [00:30<01:10,  1.00 steps/s]\n"
        "60%, 60/100 steps [01:00<00:40,  1.00 steps/s]\n"
        "90%, 90/100 steps [01:30<00:10,  1.00 steps/s]\n"
    )


def test_shorter_work_leaves_a_log_empty(written):
    assert written(io.StringIO(), 29) == ""


@pytest.mark.parametrize("stream", [Terminal, Notebook])
def test_a_terminal_and_a_notebook_get_a_bar(written, stream):
    text = written(stream(), 10)
    assert "\r 20%|" in text
    assert "\n" not in text


@pytest.mark.parametrize("stream", [io.StringIO, Terminal, Notebook])
def test_it_can_be_turned_off(written, stream):
    assert written(stream(), 100, shown=False) == ""


def test_a_process_may_have_no_standard_error(written):
    assert written(None, 100) is None
