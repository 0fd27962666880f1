"""What a result rests on: each correction, the size of the wave factor, and fading selection."""
