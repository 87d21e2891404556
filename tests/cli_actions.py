"""Actions for the tests of the command's workers, which must be able to import them."""

import os
import signal
import time

from jpegmend.batch.actions import Action, Limits, Outcome


class Fragile(Action):
    method = "test"
    limits = Limits(1, 2**20)

    def __call__(self, data, task):
        if data == b"die":
            os.kill(os.getpid(), signal.SIGKILL)
        if data == b"raise":
            raise RuntimeError("two\nlines")
        return Outcome({"status": "intact", "method": self.method, "message": ""})


class Meeting(Fragile):
    """Succeeds only if the file that its input names is worked on at the same time."""

    def __call__(self, data, task):
        task.input.with_suffix(".begun").touch()
        other, deadline = task.input.with_name(f"{data.decode()}.begun"), time.monotonic() + 60
        while not other.exists():
            if time.monotonic() > deadline:
                raise TimeoutError
            time.sleep(0.01)
        return super().__call__(data, task)


def double(number):
    return 2 * number


class CompiledOnce(Fragile):
    """Compiles a new kernel, slowly, unless an earlier task has left its mark."""

    def __call__(self, data, task):
        import numba

        if not (mark := task.input.with_name("compiled")).exists():
            numba.njit(double)(2)
            time.sleep(0.3)
            with mark.open("a") as stream:
                print(task.input.name, file=stream)
        return super().__call__(data, task)


class Compiled(Fragile):
    def __call__(self, data, task):
        from jpegmend.compiled import kernel

        message = str(kernel(double)(2))
        return Outcome({"status": "intact", "method": self.method, "message": message})
