"""From rows of people to weekly counts."""
