"""Questions about the rows that a filter selects: counts, totals and rankings."""
