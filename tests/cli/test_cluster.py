"""Joining a job over several hosts. No socket leaves loopback."""

import socket

import pytest

from tests.processes import finished, sweeping

EXPERIMENT = 'policies.p.type = "lyapunov-hedge"\nadversaries.a.type = "paper-experts"\n'


@pytest.mark.parametrize(
    ("process", "taken", "message"),
    [(0, True, "cannot listen on"), (1, False, "within 2 s"), (0, False, "within 2 s")],
    ids=["port in use", "no coordinator", "no peer"],
)
@pytest.mark.slow
def test_a_failure_to_join_is_one_message(process, taken, message, tmp_path):
    (tmp_path / "study.toml").write_text(EXPERIMENT)
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{holder.getsockname()[1]}"
        if taken:
            holder.listen()
        elif process == 0:
            holder.close()
        flags = ["--coordinator", address, "--bind", "127.0.0.1", "--processes", 2, "--timeout", 2]
        with sweeping(tmp_path / "study.toml", "--dry-run", *flags, "--process-id", process) as job:
            status, printed, errors = finished(job)
    assert (status, printed, errors.count("\n")) == (2, "", 1)
    assert message in errors
