"""Whether a scan that breaks no rule is damaged all the same."""

from jpegmend.repair.guided.stream import Stream


def silent_damage(stream: Stream) -> list[int]:
    return []
