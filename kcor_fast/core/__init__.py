"""What every layer shares: the version, the error, limits and weeks."""

__version__ = "1.2.0"
