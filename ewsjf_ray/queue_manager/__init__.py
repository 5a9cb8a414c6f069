"""The backlog: dispatch, queue limits, the engine pool and its health, metrics, tuning jobs."""
