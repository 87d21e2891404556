"""`python -m jpegmend.cli.warm_up` compiles the kernels ahead of their first use."""

from jpegmend.batch.compiling import compile_all
from jpegmend.batch.stopping import INTERRUPTED


def main() -> None:
    try:
        compile_all()
    except KeyboardInterrupt:  # what is compiled stays
        raise SystemExit(INTERRUPTED) from None


if __name__ == "__main__":
    main()
