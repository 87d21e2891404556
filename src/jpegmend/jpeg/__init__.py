"""The JPEG format (ITU T.81): reading damaged files and writing sound ones."""
