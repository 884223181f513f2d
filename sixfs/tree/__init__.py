"""What a mount shows, as nodes that can be used with no mount.

`views` shows what is inside a file, `mirror` shows a folder on disk, and `documents` changes SAFE files.
"""
