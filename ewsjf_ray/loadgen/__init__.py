"""The load client, reports and plots."""
