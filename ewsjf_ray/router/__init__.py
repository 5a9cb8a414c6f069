"""The Router deployment: size, queue, admit and relay."""
