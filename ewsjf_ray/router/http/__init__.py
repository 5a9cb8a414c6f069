"""Bytes on the wire, to callers and from engines."""
