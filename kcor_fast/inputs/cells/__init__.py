"""From cells to values: dates, numbers, births and labels."""
