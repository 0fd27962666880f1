"""The output tables, from the engine's arrays."""
