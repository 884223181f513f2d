"""The user's credentials and key files, and who a new file is locked to."""
