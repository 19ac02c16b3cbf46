"""The files of one input and their bytes, in a folder or in an archive."""
