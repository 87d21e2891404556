"""From the image of a disk to its photos: partitions, unlocking, file systems and carving."""
