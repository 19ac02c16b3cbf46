"""One module a method: a job and its inputs give a result."""
