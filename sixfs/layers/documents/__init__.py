"""SAFE files that can be changed: opening, creating, saving, renaming and conflicts."""
