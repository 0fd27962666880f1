"""One wording for the page and the terminal."""
