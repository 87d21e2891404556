"""The files and devices that hold one read of a disk."""
