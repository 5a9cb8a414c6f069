"""Many requests through Serve, under every disturbance at once."""
