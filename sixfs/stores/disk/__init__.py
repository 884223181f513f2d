"""A folder on a disk, or on any filesystem that the kernel has mounted."""
