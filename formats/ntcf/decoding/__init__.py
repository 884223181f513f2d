"""From the bytes of a chunk or an index to arrays."""
