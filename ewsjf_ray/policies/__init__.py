"""The versions of a policy: how they are stored, swapped, pinned and rolled back."""
