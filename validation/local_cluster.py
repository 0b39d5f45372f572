"""Three Ray nodes on this machine, on loopback alone.

`ray start` joins no second node on loopback, so a keeper process runs Ray's own test cluster.
"""

import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import psutil

from tailfield.cluster.private import new_token, node_environment, private_home

# For each line that it reads, the keeper adds a node and prints the address and its processes.
KEEPER = """
import json, sys
from ray.cluster_utils import Cluster

cluster = Cluster()
for _ in sys.stdin:
    head = {} if cluster.head_node else {"include_dashboard": False}
    node = cluster.add_node(wait=False, num_cpus=1, dashboard_agent_listen_port=0, **head)
    pids = [info.process.pid for kind in node.all_processes.values() for info in kind]
    print(json.dumps([cluster.address, pids]), flush=True)
"""


def wait_until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return found


class LocalCluster:
    def __init__(self, home):
        # Unless `ray.init` started it, a head reports once even with statistics off.
        own = {"RAY_USAGE_STATS_REPORT_URL": "none", "RAY_TMPDIR": str(home)}
        self.env, self.nodes = os.environ | node_environment(home) | new_token() | own, []
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.keeper = psutil.Popen([sys.executable, "-c", KEEPER], env=self.env, **pipes)

    def add_node(self):
        print(file=self.keeper.stdin, flush=True)
        self.address, pids = json.loads(self.keeper.stdout.readline())
        self.nodes.append([psutil.Process(pid) for pid in pids])

    def processes(self, node):
        found = list(node)
        for process in node:
            with suppress(psutil.Error):
                found += process.children(recursive=True)
        return found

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


@contextmanager
def local_cluster():
    with private_home() as home:
        cluster = LocalCluster(home)
        try:
            for _ in range(3):
                cluster.add_node()
            yield cluster
        finally:
            cluster.kill_node([cluster.keeper])
            cluster.keeper.communicate()
