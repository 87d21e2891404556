"""The start of the `jpegmend` command. It loads no library before Ctrl-C is taken care of."""

import os
import signal

from jpegmend.batch.stopping import INTERRUPTED, STOP_SIGNALS


def main() -> None:
    # Nothing needs tidying yet, and a library may turn an interrupted import into another error.
    for stop in STOP_SIGNALS:
        signal.signal(stop, lambda *_: os._exit(INTERRUPTED))
    # Files are worked on side by side, and OpenBLAS's own threads would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from jpegmend.cli.commands import run

    try:
        for stop in STOP_SIGNALS:
            signal.signal(stop, signal.default_int_handler)
        run()
    except KeyboardInterrupt:
        raise SystemExit(INTERRUPTED) from None
