"""Writing a cohort table in a layout that can be read back."""
