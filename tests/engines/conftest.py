import pytest

from ewsjf_ray.queue_manager import routers
from ewsjf_ray.queue_manager.pool import health


@pytest.fixture
def quick_polls(monkeypatch):
    """For applications in this process. It also gives them an admin key."""
    monkeypatch.setattr(health, "POLL_S", 0.05)
    monkeypatch.setattr(routers, "GRACE_S", 0.05)
    monkeypatch.setenv("EWSJF_ADMIN_KEY", "admin")
