"""The QueueManager deployment: one order, one set of leases and one set of limits for all."""
