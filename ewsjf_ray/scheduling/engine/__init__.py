"""What the scheduler works out about one engine: its memory and its coming steps."""
