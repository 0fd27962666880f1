"""Cox regressions and restricted means on weekly counts, to set beside KCOR."""
