"""Actions for the tests of the command's workers, which must be able to import them."""

import os
import signal

from jpegmend.cli.actions import Limits, Outcome


class Fragile:
    method = "test"
    limits = Limits(1, 2**20)

    def __call__(self, data, task):
        if data == b"die":
            os.kill(os.getpid(), signal.SIGKILL)
        if data == b"raise":
            raise RuntimeError("two\nlines")
        return Outcome({"status": "intact", "method": self.method, "message": ""})


def double(number):
    return 2 * number


class Compiled(Fragile):
    def __call__(self, data, task):
        from jpegmend.compiled import kernel

        message = str(kernel(double)(2))
        return Outcome({"status": "intact", "method": self.method, "message": message})
