"""Stored policy versions, and their rollout."""
