"""The zoomed regions of `sr`: their place, reconstruction and registration."""
