"""The running service, which drives the loop from a socket."""
