"""Every parameter of a run, as one frozen object that is validated once."""

from .model import Settings

__all__ = ["Settings"]
