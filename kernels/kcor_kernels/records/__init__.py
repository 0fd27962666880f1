"""The inner loops of reading: from the bytes of a file to one integer key for each person."""
