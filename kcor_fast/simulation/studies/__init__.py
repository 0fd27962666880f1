"""The catalogue of simulation studies, and running it."""
