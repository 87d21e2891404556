"""Why a disk cannot be searched. No message shows a secret."""


class VolumeError(ValueError):
    """An image cannot be read, or a volume in it cannot be unlocked."""


def check_limit(what: str, value: int, least: int, most: int) -> int:
    """For the numbers in a header that cost memory or time."""
    if not least <= value <= most:
        raise VolumeError(
            f"the header asks for {value:,} {what}, and only {least:,} to {most:,} are accepted"
        )
    return value
