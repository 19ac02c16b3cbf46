"""What files say about their arrays: labels, place in the patient, and units."""
