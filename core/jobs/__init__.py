"""What long jobs share: compiling, memory, progress and worker processes."""
