"""What the compact forms of the published methods share. Each fuses frames in its own way, and ends in a `Restorer`."""
