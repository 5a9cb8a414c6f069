"""The waiting requests: their queues and lines, their tenants, and who goes next."""
