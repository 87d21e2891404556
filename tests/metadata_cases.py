"""Small files whose metadata speaks of their trailers, and exiftool's view of a file."""

import shutil
import struct
import subprocess

import pytest
from decoder_cases import encode
from salvage_cases import noise, small, with_mpf_preview

from jpegmend.jpeg import markers, mpf

VIDEO = b"\0\0\0\x10ftypmp42\0\0\0\0\0\0\4\0mdat" + noise(1016)

_XMP = """http://ns.adobe.com/xap/1.0/\0<x:xmpmeta xmlns:x="adobe:ns:meta/">
<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">
<rdf:Description xmlns:xmp="http://ns.adobe.com/xap/1.0/" xmlns:exif="http://ns.adobe.com/exif/1.0/"
 xmlns:hdrgm="http://ns.adobe.com/hdr-gain-map/1.0/"
 xmlns:GCamera="http://ns.google.com/photos/1.0/camera/"
 xmlns:Container="http://ns.google.com/photos/1.0/container/"
 xmlns:Item="http://ns.google.com/photos/1.0/container/item/"
 xmp:Rating="5" exif:PixelXDimension="{}" exif:PixelYDimension="{}" {}>
<Container:Directory><rdf:Seq>
<rdf:li rdf:parseType="Resource"><Container:Item Item:Semantic="Primary"/></rdf:li>
<rdf:li rdf:parseType="Resource"><Container:Item Item:Semantic="{}"/></rdf:li>
</rdf:Seq></Container:Directory></rdf:Description></rdf:RDF></x:xmpmeta>"""


def exiftool(data, *options):
    if not shutil.which("exiftool"):
        pytest.skip("needs exiftool")
    command = ["exiftool", *options, "-"]
    return subprocess.run(command, input=data, capture_output=True, check=True).stdout


def _with_xmp(data, *fields):
    return data[:2] + markers.pack_segment(markers.APP1, _XMP.format(*fields).encode()) + data[2:]


def ultra_hdr(picture):
    data = _with_xmp(
        with_mpf_preview(picture, 48, 0), *picture.size, 'hdrgm:Version="1.0"', "GainMap"
    )
    segments = list(markers.read_segments(data))
    end = mpf.read_index(segments).others[0].start
    return mpf.join_trailer(data[:end], segments, data[end:])


def motion_photo(picture):
    return (
        _with_xmp(encode(picture), *picture.size, 'GCamera:MotionPhoto="1"', "MotionPhoto") + VIDEO
    )


def _directory(*entries):
    fields = b"".join(struct.pack("<HHII", *entry) for entry in entries)
    return struct.pack("<H", len(entries)) + fields + bytes(4)


def with_maker_note_preview(picture, maker, **options):
    """Minolta's offsets count from Exif's start, and Olympus's from the maker note's."""
    image, preview, note_start = encode(picture, **options)[20:], small(picture, 64), 72

    def head(preview_start):
        if maker == "Minolta":
            note = _directory((0x88, 4, 1, preview_start - 12), (0x89, 4, 1, len(preview)))
        else:
            offset = max(preview_start - 12 - note_start, 0)
            settings = (0x100, 4, 1, 1), (0x101, 4, 1, offset), (0x102, 4, 1, len(preview))
            note = b"OLYMPUS\0II\3\0" + _directory((0x2020, 13, 1, 30)) + _directory(*settings)
        tiff = b"II*\0\x08\0\0\0" + _directory((0x10F, 2, 16, 38), (0x8769, 4, 1, 54))
        tiff += maker.encode().ljust(16, b"\0") + _directory((0x927C, 7, len(note), note_start))
        return b"\xff\xd8" + markers.pack_segment(markers.APP1, b"Exif\0\0" + tiff + note)

    return head(len(head(12)) + len(image)) + image + preview
