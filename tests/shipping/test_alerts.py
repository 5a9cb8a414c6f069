import re
import shutil
import subprocess
from pathlib import Path

from ewsjf_ray.protocol.outcomes import Outcome
from ewsjf_ray.queue_manager.stats.record import RESULTS, Result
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
    ours = {outcome for outcome in Outcome if RESULTS[outcome] is Result.FAILED}
    never_of_a_queued_call = {
        Outcome.STATE_UNWRITABLE,
        Outcome.NO_BATCH_WORKER,
        Outcome.STORAGE_FULL,
    }
    assert named == ours - never_of_a_queued_call
