"""Runs a trace through the production scheduler, or a rival, on a virtual clock."""

from ewsjf_ray.simulation.balancers import LeastLoaded, LMetric, Sticky
from ewsjf_ray.simulation.cluster import Cluster
from ewsjf_ray.simulation.routed import Routed
from ewsjf_ray.simulation.session_gate import SessionGate
from ewsjf_ray.simulation.setup import BalancerName, Result, Setup
from ewsjf_ray.workloads.trace import Trace

BALANCERS: dict[BalancerName, type[Cluster]] = {
    "least_loaded": LeastLoaded,
    "lmetric": LMetric,
    "sticky": Sticky,
    "session_gate": SessionGate,
}


def simulate(trace: Trace, setup: Setup) -> Result:
    """Requests must fit the profile's KV cache. The scheduler is never told an output's length."""
    return (Routed if setup.ordering else BALANCERS[setup.balancer])(trace, setup).run()
