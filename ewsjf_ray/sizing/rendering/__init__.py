"""Turns a conversation into the text that the engine will tokenize."""
