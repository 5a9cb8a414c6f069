"""The Engine deployment: a replica, and the server process that it owns."""
