"""From arrays to text, and to Arrow."""
