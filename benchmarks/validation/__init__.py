"""Checks the step model and the profiles against runs on real GPUs."""
