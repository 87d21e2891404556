"""The two ways in which a command refuses."""


class UsageError(Exception):
    """The command line cannot be carried out. Nothing was done."""


class FileError(Exception):
    """One file cannot be read or written. The others go on."""
