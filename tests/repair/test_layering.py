"""Each part of the repair imports only those before it."""

from test_layering import LIBRARY, imported, nodes

REPAIR_LAYERS = [
    *("faults", "miniature", "limits", "rebuilt", "model", "container"),
    *("header", "guided", "output", "progressive", "exact", "overlong"),
    *("examination", "judgement", "photo", "merging", "retouch"),
]


def test_imports_point_down_inside_repair():
    for path, node in nodes("repair"):
        own = path.relative_to(LIBRARY / "repair").parts[0].removesuffix(".py")
        for name in imported(node):
            if name[:2] == ["jpegmend", "repair"]:
                assert REPAIR_LAYERS.index(name[2]) <= REPAIR_LAYERS.index(own), path
