import re
import shutil
import subprocess
from pathlib import Path

from ewsjf_ray.protocol.outcomes import Outcome
from tests.shipping.manifests import ROOT, tool

ALERTS = ROOT / "monitoring/alerts.yaml"


def test_each_alert_fires_on_its_fault_alone(tmp_path):
    # The command that docs/monitoring.md gives for plain Prometheus.
    rules = subprocess.check_output(["sed", "1,/^spec:/d", ALERTS])
    (tmp_path / "rules.yaml").write_bytes(rules)
    cases = shutil.copy(Path(__file__).with_name("alert_cases.yaml"), tmp_path)
    result = subprocess.run(
        [tool("promtool"), "test", "rules", cases], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr


def test_alerts_cover_every_outcome_that_is_not_the_callers_fault():
    named = set("|".join(re.findall(r'outcome=~"(.*?)"', ALERTS.read_text())).split("|"))
    ours = {o for o in Outcome if o.status == 429 or o.status >= 500}
    assert named == ours - {Outcome.STATE_UNWRITABLE}  # Only policy writes end so.
