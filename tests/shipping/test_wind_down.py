"""Last of the pod's tests, by its name: the pod is told to stop."""

from concurrent.futures import ThreadPoolExecutor

from tests.engines.replicas import complete, is_whole
from tests.shipping.commands import succeed
from tests.shipping.manifests import container, groups, in_the_image


def test_the_head_pod_finishes_its_streams_and_then_stops_without_delay(pod):
    (head,) = groups("overlays/no-gpu")
    python, script, _ = container(head["template"])["lifecycle"]["preStop"]["exec"]["command"]
    stream, ray_start = complete(pod, 1000, stream=True), pod.ray.head.popen
    with ThreadPoolExecutor() as pool:
        whole = pool.submit(is_whole, stream, 1000)
        succeed(pod, python, in_the_image(script), ray_start.pid)
        assert whole.result()
    # Left to itself, Ray would wait for 600 s.
    assert ray_start.wait(timeout=120) is not None
