"""A Ray cluster of several nodes on this machine.

`ray start` joins no cluster while Ray is held to 127.0.0.1. Ray's own `Cluster` does, so it runs
in a process of its own, which has the loopback environment and takes orders on its stdin.
"""

import json
import subprocess
import sys
from itertools import count

from tests.harness.cluster import RayCluster
from tests.harness.processes import HOST, free_port, wait_until

_KEEPER = """
import json, sys
from ray.cluster_utils import Cluster

cluster, nodes = Cluster(), {}
for line in sys.stdin:
    number, order = json.loads(line)
    if "kill" in order:
        cluster.remove_node(nodes.pop(order["kill"]), allow_graceful=False)
    else:
        nodes[number] = cluster.add_node(**order)
    print(f"order {number} is done", flush=True)
"""


class MultiNodeCluster(RayCluster):
    def add_node(self, *, cpus=1, gpus=0, **options):
        """Returns a number for `kill_node`. Its GPUs are logical."""
        node = {"num_cpus": cpus, "num_gpus": gpus, "node_ip_address": HOST}
        return self._order(node | {"dashboard_agent_listen_port": free_port()} | options)

    def kill_node(self, node):
        self._order({"kill": node})

    def _start_head(self, port, dashboard_port):
        self._numbers = count()
        self.head = self.spawn(sys.executable, "-c", _KEEPER, stdin=subprocess.PIPE)
        self._head_ports = port, dashboard_port
        self.start_head()

    def start_head(self):
        """The first is node 0. Another takes the place of one that was killed."""
        port, dashboard_port = self._head_ports
        self.add_node(
            cpus=self._cpus,
            gpus=self._gpus,
            gcs_server_port=port,
            include_dashboard=True,
            dashboard_host=HOST,
            dashboard_port=dashboard_port,
            metrics_export_port=self.metrics_port,
        )

    def _order(self, order):
        head, number = self.head, next(self._numbers)
        head.popen.stdin.write(json.dumps([number, order]).encode() + b"\n")
        head.popen.stdin.flush()
        wait_until(lambda: head.check_running() or f"order {number} is done" in head.output(), 300)
        return number
