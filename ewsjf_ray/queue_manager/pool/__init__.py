"""One model's engines: discovery, health, draining and adapters."""
