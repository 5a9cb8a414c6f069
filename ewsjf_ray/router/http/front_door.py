"""The former name of `serve_proxy`."""

from ewsjf_ray.router.http.serve_proxy import check_proxy as check_front_door
from ewsjf_ray.router.http.serve_proxy import waiting_capacity

__all__ = ["check_front_door", "waiting_capacity"]
