"""Filters, the rows that they select, and the counts of values among those."""
