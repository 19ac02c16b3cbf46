"""What the data show of their own geometry: orientation, rotation, centre of rotation, tilt."""
