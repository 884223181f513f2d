"""Writes archives."""
