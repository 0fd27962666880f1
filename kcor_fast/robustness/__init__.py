"""Testing a result on the user's own data, with sensitivity analyses and controls."""
