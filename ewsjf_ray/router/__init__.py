"""The Router deployment: keys, sizing and the relay. It shares no state but by the manager."""
