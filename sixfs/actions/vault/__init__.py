"""What the commands do to a whole vault."""
