"""How a run is stopped from outside. This loads before any library does."""

import signal

INTERRUPTED = 130
# The last is Windows' Ctrl-Break.
STOP_SIGNALS = tuple(
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)
)
