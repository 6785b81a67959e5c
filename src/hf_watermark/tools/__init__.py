"""What is built on the library: the commands, the readers of files, audits and the service."""
