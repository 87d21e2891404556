"""Each part of the repair imports only those before it."""

from test_layering import LIBRARY, imported, nodes

REPAIR_LAYERS = [
    *("thresholds", "recent", "faults", "edits", "miniature", "limits", "model", "solution"),
    *("container", "header", "place", "level", "conceal", "exact", "confidence", "rebuilt"),
    *("picture", "output", "overlong", "examination", "judgement", "cropping"),
    *("companions", "photo", "explanation", "merging", "retouch"),
]


def test_imports_point_down_inside_repair():
    for path, node in nodes("repair"):
        own = path.relative_to(LIBRARY / "repair").parts[0].removesuffix(".py")
        for name in imported(node):
            if name[:2] == ["jpegmend", "repair"]:
                assert REPAIR_LAYERS.index(name[2]) <= REPAIR_LAYERS.index(own), path
