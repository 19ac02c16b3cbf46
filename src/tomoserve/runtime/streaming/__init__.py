"""What lets a job in one process read, compute and write at once, in bounded memory."""
