"""The methods' names. They are apart so that `jpegmend --help` need not load any method."""

PAPER_METHODS = ("robust", "sca", "gca")
METHODS = ("auto", *PAPER_METHODS, "guided", "exact")
