"""The former home of `Folder`."""

from ewsjf_ray.state_dir import Folder

__all__ = ["Folder"]
