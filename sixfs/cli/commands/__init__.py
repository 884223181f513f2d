"""One module for each command. It parses the arguments, calls the layers below, and prints."""
