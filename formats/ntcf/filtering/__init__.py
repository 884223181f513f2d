"""The language of filters, and the conditions that they put on rows."""
