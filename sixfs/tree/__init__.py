"""What a mount shows, as nodes that can be used with no mount."""
