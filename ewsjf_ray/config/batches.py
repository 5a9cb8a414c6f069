"""The settings of the Files and Batch APIs."""

from pydantic import PositiveInt

from ewsjf_ray.config.router import MIB
from ewsjf_ray.scheduling.validation import Seconds, Strict

MAX_FILE_BYTES = 200 * MIB
MAX_LINES = 50_000
"""Both are OpenAI's limits."""


class BatchSettings(Strict):
    enabled: bool = True
    """Off, the routes answer 404 and no prompt is stored."""
    keep: Seconds = 30 * 86_400
    """How long a file or a finished batch is stored, unless its owner asks for less."""
    max_tenant_bytes: PositiveInt = 2048 * MIB
    """The most that one tenant may store before its uploads and new batches are refused."""
    max_open_bytes: PositiveInt = 32 * MIB
    """The most memory for lines that wait or run. It is also the limit on one line."""
