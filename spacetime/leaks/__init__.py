"""The footprints of the readings, and the inference of point leaks from them."""
