"""Three Ray nodes on this machine, started as the manual starts them, on loopback alone."""

import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from tailfield.cluster.private import new_token, node_environment, private_home

RAY = str(Path(sys.executable).with_name("ray"))
# Nodes that share a machine cannot share Ray's usual ports.
ANY_PORTS = [
    f"--{name}=0" for name in ("min-worker-port", "max-worker-port", "dashboard-agent-listen-port")
]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return found


class LocalCluster:
    def __init__(self, home):
        self.home, self.nodes, port = home, [], free_port()
        self.address = f"127.0.0.1:{port}"
        # A head from `ray start` reports once even with statistics off, unless the URL is void.
        self.env = os.environ | node_environment(home) | new_token()
        self.env["RAY_USAGE_STATS_REPORT_URL"] = "none"
        ports = [f"--port={port}", f"--ray-client-server-port={free_port()}"]
        self.head_options = ["--head", "--include-dashboard=false", f"--temp-dir={home}", *ports]

    def add_node(self):
        role = [f"--address={self.address}"] if self.nodes else self.head_options
        sizes = ["--num-cpus=1", f"--object-store-memory={2**28}", "--node-ip-address=127.0.0.1"]
        log = self.home / f"node{len(self.nodes)}.log"
        with log.open("w") as file:
            command = [RAY, "start", "--block", *role, *sizes, *ANY_PORTS]
            env = self.env | {"PYTHONUNBUFFERED": "1"}
            self.nodes.append(psutil.Popen(command, env=env, stdout=file, stderr=subprocess.STDOUT))
        wait_until(
            lambda: "runtime started" in log.read_text() or self.nodes[-1].poll() is not None
        )
        assert self.nodes[-1].poll() is None, log.read_text()

    def processes(self, node):
        return [node, *node.children(recursive=True)] if node.poll() is None else []

    def busy_worker(self, node):
        for process in self.processes(node):
            with suppress(psutil.Error):
                if "".join(process.cmdline()).startswith(("ray::_run_in", "ray::Simulator.draw")):
                    return process
        return None

    def kill_node(self, node):
        for process in self.processes(node):
            with suppress(psutil.Error):
                process.kill()
        node.wait()


@contextmanager
def local_cluster():
    with private_home() as home:
        cluster = LocalCluster(home)
        try:
            for _ in range(3):
                cluster.add_node()
            yield cluster
        finally:
            for node in reversed(cluster.nodes):
                cluster.kill_node(node)
