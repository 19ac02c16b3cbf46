"""Bytes in and out: uploads, downloads, slices and event streams."""
