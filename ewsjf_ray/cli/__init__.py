"""The `ewsjf` command."""
