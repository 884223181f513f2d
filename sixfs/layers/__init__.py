"""Stores over stores. Each adds one feature to whatever it wraps."""
