"""Why a file cannot be used. Every message is one line that names the cause."""


class JpegError(ValueError):
    """The input cannot be restored."""


class MalformedError(JpegError):
    """The input is no JPEG, or breaks the format's rules."""


class UnsupportedError(JpegError):
    """The input is valid, but uses a format or feature that jpegmend does not handle."""


class LimitError(JpegError):
    """The input is larger than the limits allow."""
