"""Where the processes of a sweep listen, and whom they admit. No socket leaves loopback."""

import argparse
import contextlib
import os
import shutil
import socket
import subprocess
from ipaddress import ip_address

import jax
import psutil
import pytest
from jax._src import clusters

import cocojax as cj
from cocojax.cli import addresses, cluster, tls
from tests.processes import finished, free_port, listening, sweeping, wait_until

EXPERIMENT = 'policies.p.type = "lyapunov-hedge"\nadversaries.a.type = "paper-experts"\n'
NAMES = {"localhost": ["::1", "127.0.0.1"], "node1": ["127.0.1.1"]}
BY_HAND = "--processes 2 --process-id"
has_tls = pytest.mark.skipif(not tls._is_supported(), reason="this jax has no mutual TLS")


def slurm(nodes, index=0):
    job = {"JOB_ID": 7, "STEP_NODELIST": nodes, "NTASKS": 4, "PROCID": index, "LOCALID": index % 2}
    return {f"SLURM_{name}": value for name, value in job.items()}


def open_mpi(uri, index=0, here=4):
    job = {"SIZE": 4, "RANK": index, "LOCAL_RANK": index % 2, "LOCAL_SIZE": here}
    variables = {f"OMPI_COMM_WORLD_{name}": value for name, value in job.items()}
    return variables | ({"OMPI_MCA_orte_hnp_uri": f"4096.0;{uri}:1"} if uri else {})


def needs(address):
    try:
        free_port(address)
    except OSError:
        pytest.skip(f"this machine has no {address}")


@pytest.fixture
def join(monkeypatch):
    """What a process would give to JAX, with made-up names and nothing started."""
    needs("127.0.1.1")
    given, port = {}, str(free_port())

    def resolve(host, *_, **__):
        try:
            found = NAMES.get(host) or [str(ip_address(host))]
        except ValueError:
            raise socket.gaierror("Name or service not known") from None
        return [(None, None, None, "", (address, 0)) for address in found]

    def run(flags, variables=()):
        for name, value in {"JAX_COORDINATOR_PORT": port, **dict(variables)}.items():
            monkeypatch.setenv(name, str(value).replace("PORT", port))
        parser = argparse.ArgumentParser()
        cluster.add_arguments(parser)
        with cluster.joined(parser.parse_args(flags.replace("PORT", port).split())):
            pass
        assert given["cluster_detection_method"] == "deactivate"
        found = given["coordinator_address"], given["coordinator_bind_address"], given["own"]
        return [address.removesuffix(f":{port}") for address in found], given

    for name in list(os.environ):
        if name.startswith(("SLURM_", "OMPI_", "JAX_COORDINATOR_", "JAX_LOCAL_")):
            monkeypatch.delenv(name)
    for kind in set(clusters.ClusterEnv._cluster_types) - {clusters.SlurmCluster}:
        monkeypatch.setattr(kind, "is_env_present", lambda: pytest.fail("Another detector ran."))
    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    monkeypatch.setattr(jax.distributed, "initialize", given.update)
    monkeypatch.setattr(cluster, "start_with_collectives_on", lambda own: given.update(own=own))
    return run


@pytest.mark.parametrize(
    ("flags", "variables", "dialled", "own"),
    [
        (f"--coordinator 127.0.0.2:PORT {BY_HAND} 0", {}, "127.0.0.2", "127.0.0.2"),
        (f"--coordinator 127.0.0.2:PORT {BY_HAND} 1", {}, "127.0.0.2", "127.0.0.1"),
        (f"--coordinator localhost:PORT {BY_HAND} 0", {}, "localhost", "127.0.0.1"),
        (f"--coordinator node1:PORT --bind 127.0.0.3 {BY_HAND} 0", {}, "127.0.0.3", "127.0.0.3"),
        ("--distributed", slurm("127.0.0.2"), "127.0.0.2", "127.0.0.2"),
        ("--distributed", slurm("127.0.0.2", 3), "127.0.0.2", "127.0.0.1"),
        ("--distributed", slurm("node1"), "node1", "127.0.1.1"),
        ("--distributed --bind 127.0.0.3", slurm("node[1-2]"), "127.0.0.3", "127.0.0.3"),
        ("--distributed --bind 127.0.0.3", slurm("node[1-2]", 1), "127.0.0.3", "127.0.0.3"),
        ("--distributed --bind 127.0.0.3", slurm("127.0.0.2", 1), "127.0.0.2", "127.0.0.3"),
        ("--distributed", open_mpi("tcp://127.0.0.2,127.0.0.3"), "127.0.0.2", "127.0.0.2"),
        ("--distributed --coordinator 127.0.0.2:PORT", open_mpi(None), "127.0.0.2", "127.0.0.2"),
        (
            "--distributed",
            slurm("node1") | {"JAX_COORDINATOR_ADDRESS": "127.0.0.2:PORT"},
            "127.0.0.2",
            "127.0.0.2",
        ),
    ],
)
def test_a_process_listens_on_one_address(flags, variables, dialled, own, join):
    assert join(flags, variables)[0] == [dialled, own, own]


def test_an_ipv6_address_gets_its_brackets(join):
    needs("::1")
    assert join("--distributed", open_mpi("tcp6://[::1]"))[0] == ["[::1]", "[::1]", "::1"]


def test_bind_takes_an_interface(join):
    interfaces = psutil.net_if_addrs().items()
    name = next(name for name, found in interfaces if "127.0.0.1" in [e.address for e in found])
    assert join(f"--distributed --bind {name}", slurm("localhost"))[0][1:] == ["127.0.0.1"] * 2


def test_only_bind_opens_every_interface_and_only_to_the_coordinator(join, monkeypatch):
    monkeypatch.setattr(addresses, "_obstacle", lambda *_: None)  # So nothing is bound.
    found, _ = join("--distributed --bind 0.0.0.0", slurm("127.0.0.2"))
    assert found == ["127.0.0.2", "0.0.0.0", "127.0.0.2"]
    with pytest.raises(cj.InputError, match="by which the others reach process 0"):
        join(f"--coordinator 0.0.0.0:PORT {BY_HAND} 0")


def test_a_name_with_several_addresses_gives_one_that_others_reach(join, monkeypatch):
    found = ["127.0.1.1", "fe80::1", "2001:db8::1", "192.0.2.9", "192.0.2.1"]
    monkeypatch.setitem(NAMES, "node1", found)
    # These stand in for the sockets.
    monkeypatch.setattr(addresses, "_obstacle", lambda ip, _: "absent" * (ip == "192.0.2.1"))
    monkeypatch.setattr(addresses, "_towards", lambda *_: "192.0.2.20")
    assert join("--distributed", slurm("node[1-2]"))[0] == ["node1", "192.0.2.9", "192.0.2.9"]
    assert join("--distributed", slurm("node[1-2]", 2))[0][::2] == ["node1", "192.0.2.20"]
    monkeypatch.setattr(addresses, "_obstacle", lambda *_: "absent")
    with pytest.raises(cj.InputError, match=r"Process 2 cannot listen on 192\.0\.2\.9: absent"):
        join("--distributed --bind 192.0.2.9")


def test_a_process_waits_for_the_coordinators_name(join, monkeypatch):
    monkeypatch.setattr("time.sleep", lambda _: monkeypatch.setitem(NAMES, "late", ["127.0.0.2"]))
    assert join("--distributed", slurm("late", 1))[0][::2] == ["late", "127.0.0.1"]


@pytest.mark.parametrize("variables", [slurm("localhost", 3), open_mpi("tcp://127.0.0.1", 3)])
def test_a_launcher_gives_each_process_its_number_and_one_gpu(variables, join):
    _, given = join("--distributed", variables)
    assert (given["num_processes"], given["process_id"], given["local_device_ids"]) == (4, 3, 1)
    assert join("--distributed", {"JAX_LOCAL_DEVICE_IDS": "0,1"})[1]["local_device_ids"] is None


@pytest.mark.parametrize(
    ("flags", "variables", "message"),
    [
        ("--distributed", {}, "finds no job of Slurm or Open MPI"),
        ("--distributed", slurm("node[1-2]"), "node1 is 127.0.1.1 here"),
        ("--distributed", slurm("node1,node2", 1), "node1 is 127.0.1.1 here"),
        ("--distributed", open_mpi("tcp://127.0.0.1", here=2), "no other host can reach"),
        (f"--coordinator node1:PORT {BY_HAND} 0", {}, "node1 is 127.0.1.1 here"),
        ("--distributed", open_mpi(None), "Add --coordinator"),
        ("--distributed", slurm("node1") | {"SLURM_NTASKS": "many"}, "malformed"),
        ("--distributed", slurm("absent"), "Cannot find the address of 'absent'"),
        ("--distributed --bind absent", slurm("node1"), "give --bind an IP address"),
        ("--distributed --process-id 0", slurm("node1"), "together"),
        ("--bind 127.0.0.1", {}, "together"),
    ],
)
def test_a_job_that_cannot_meet_is_refused(flags, variables, message, join):
    with pytest.raises(cj.InputError, match=message):
        join(flags, variables)


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    """JAX's settings for a member of the job, and for one whom another authority signed."""
    if not shutil.which("openssl"):
        pytest.skip("openssl is not installed")
    folder = tmp_path_factory.mktemp("certificates")

    def make(name, options=""):
        command = (
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 "
            f"-subj /CN={name} -keyout {name}.key -out {name}.pem {options}"
        )
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)

    def signed(name, by):
        make(by)
        names = "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
        make(name, f"-CA {by}.pem -CAkey {by}.key {names}")
        files = {"CERT": f"{name}.pem", "KEY": f"{name}.key", "CA": "ours.pem"}
        return {f"JAX_MTLS_{kind}_FILE": str(folder / file) for kind, file in files.items()}

    return signed("member", "ours"), signed("stranger", "theirs")


@pytest.mark.parametrize("name", ["JAX_MTLS_CA_FILE", "JAX_DISTRIBUTED_VERIFY_SECURE_CREDENTIALS"])
def test_a_jax_without_tls_does_not_ignore_its_settings(name, join, monkeypatch):
    monkeypatch.setattr(tls, "jax", argparse.Namespace(config=None, __version__="0.10.1"))
    join("--distributed", slurm("localhost") | {"JAX_DISTRIBUTED_VERIFY_SECURE_CREDENTIALS": 0})
    with pytest.raises(cj.InputError, match=f"{name} is set, but jax 0.10.1 has no mutual TLS"):
        join("--distributed", {name: 1})


@has_tls
@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("JAX_MTLS_KEY_FILE", "", "Set JAX_MTLS_KEY_FILE too"),
        ("JAX_MTLS_KEY_FILE", "stranger.key", "to its key"),
        ("JAX_MTLS_CERT_FILE", "absent.pem", "No such file"),
        ("JAX_MTLS_CA_FILE", "member.key", "Set JAX_MTLS_CA_FILE to"),
        ("JAX_MTLS_PEER_URI_PREFIX", "spiffe://job", "must end with '/'"),
    ],
)
def test_bad_tls_settings_are_refused(name, value, message, certificates, join, monkeypatch):
    settings = certificates[0] | {name: value}
    monkeypatch.chdir(os.path.dirname(certificates[0]["JAX_MTLS_CA_FILE"]))
    monkeypatch.setattr(tls, "_setting", lambda name: settings.get(name, ""))
    with pytest.raises(cj.InputError, match=message):
        join("--distributed", slurm("localhost"))


@contextlib.contextmanager
def pair(file, host, *flags, variables=({}, {})):
    address = f"[{host}]" if ":" in host else host
    flags = (file, "--dry-run", "--coordinator", f"{address}:{free_port(host)}", *flags)
    with (
        sweeping(*flags, *BY_HAND.split(), 0, **variables[0]) as first,
        sweeping(*flags, *BY_HAND.split(), 1, **variables[1]) as second,
    ):
        yield first, second


@pytest.mark.parametrize(("host", "other"), [("127.0.0.2", "127.0.0.1"), ("::1", "::1")])
@pytest.mark.slow
@pytest.mark.sampled("127.*")
def test_real_processes_listen_on_one_address_by_default(host, other, tmp_path):
    needs(host)
    # Reading a pipe holds each process still, once it has joined and started its collectives.
    os.mkfifo(file := tmp_path / "study.toml")
    with pair(file, host) as (first, second):
        wait_until(lambda: len(listening(first)) > 1 and listening(second), first, second)
        assert (listening(first), listening(second)) == ([host, host], [other])


@has_tls
@pytest.mark.slow
def test_processes_with_certificates_meet(certificates, tmp_path):
    (file := tmp_path / "study.toml").write_text(EXPERIMENT)
    with pair(file, "127.0.0.1", variables=[certificates[0]] * 2) as processes:
        ends = [finished(process) for process in processes]
    assert [(status, "runs:" in printed) for status, printed, _ in ends] == [(0, 1), (0, 0)]


@has_tls
@pytest.mark.parametrize("peer", ["stranger", "plain"])
@pytest.mark.slow
@pytest.mark.sampled("stranger")
def test_a_process_without_the_jobs_certificate_is_not_admitted(peer, certificates, tmp_path):
    (file := tmp_path / "study.toml").write_text(EXPERIMENT)
    variables = certificates[0], certificates[1] if peer == "stranger" else {}
    with pair(file, "127.0.0.1", "--timeout", 5, variables=variables) as processes:
        ends = [finished(process) for process in processes]
    assert [(status, printed) for status, printed, _ in ends] == [(2, "")] * 2
    assert "a certificate from the same authority" in ends[0][2]
