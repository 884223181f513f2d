"""SFTP, over a connection that OpenSSH makes."""
