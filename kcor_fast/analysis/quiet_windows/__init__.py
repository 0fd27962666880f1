"""The search for quiet windows, blind to exposure and to any result."""
