"""The tactical loop. Synchronous and pure: no Ray, no I/O, and time is passed in."""
