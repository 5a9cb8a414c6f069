"""The waiting requests: their queues and lanes, their tenants, and who goes next."""
