"""SAFE files that change through the mount: creating, saving, renaming and conflicts."""
