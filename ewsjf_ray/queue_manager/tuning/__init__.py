"""One model's policy: learning it, and the jobs that tune it."""
