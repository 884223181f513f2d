"""What a vault adds to a folder of SAFE files."""
