"""What the engines have cached, and how long it is worth keeping."""
