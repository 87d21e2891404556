"""From the image of a disk to its repaired photos."""
