"""The manager's side of tuning: its learning loop, rollouts, periodic jobs and their calls."""
