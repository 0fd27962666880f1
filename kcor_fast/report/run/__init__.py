"""The report of one run: its words, charts and layout."""
