"""What every layer shares: the error, limits, weeks and the verdict's values."""
