"""The networks of `sr`: their design, training, files and use."""
