"""A request body into numbers."""
