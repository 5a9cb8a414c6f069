"""What a Router has of the queue manager: the connection, its requests there, and the state."""
