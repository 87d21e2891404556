import base64

import pytest
from decoder_cases import encode
from PIL import Image
from salvage_cases import camera_file, noise, overwritten, scan_start, scene, segment, share_kept

from jpegmend import JpegError, merge
from jpegmend.jpeg import markers
from jpegmend.jpeg.corrupt import corrupt
from jpegmend.storage.ciphers import DEFAULT_CIPHER, SectorCipher

KEY = bytes(range(16))
CBC = SectorCipher(DEFAULT_CIPHER, KEY)


def flipped_copies(data, count, ber, **options):
    return [corrupt(data, seed=seed, ber=ber, cipher=CBC, **options).data for seed in range(count)]


@pytest.mark.parametrize(("count", "ber"), [(2, 2e-5), (3, 1e-4)])
@pytest.mark.parametrize("options", [{}, {"restart_marker_blocks": 5}])
def test_flips_in_every_copy_are_outvoted(count, ber, options):
    data = camera_file(**options)
    merged = merge(flipped_copies(data, count, ber))
    assert merged.jpeg == data
    assert merged.report["method"] == "merge"


@pytest.mark.parametrize("start", range(8000, 24_000, 4000))
def test_cipher_blocks_that_are_garbled_one_after_another_are_each_outvoted(start):
    data = camera_file()
    stored = [bytearray(CBC.encrypt(data)) for _ in range(3)]
    for copy, cipher_block in ((0, 0), (2, 1), (1, 5)):
        stored[copy][start + 16 * cipher_block] ^= 4
    assert merge([CBC.decrypt(bytes(copy)) for copy in stored]).jpeg == data


def test_the_report_says_which_bytes_came_from_which_copy():
    data = camera_file()
    holed = overwritten(data, 8192, bytes(4096))
    merged = merge([holed[:15_000] + holed[15_100:], data[:20_000]], names=["holed", "cut"])
    assert merged.jpeg == data
    ours, theirs = merged.report["copies"]
    assert (theirs["name"], theirs["bytes"]) == ("cut", [[8192, 12_288], [15_000, 15_100]])
    assert ours["bytes"] == [[0, 8192], [12_288, 15_000], [15_100, len(data)]]
    assert "4,196 bytes from cut" in merged.report["message"]


PAIRS = {
    "junk in front": lambda d: [noise(777) + d[:20_000], d[:9000] + noise(900) + d[9900:]],
    "lost head and tail": lambda d: [d[10_000:], d[:16_000]],
    "inserted and repeated": lambda d: [d[:9000] + noise(3000) + d[9000:], d[:20_000] + d[18_000:]],
    "headers": lambda d: [
        overwritten(d, scan_start(d) - 300, noise(16)),
        overwritten(d, scan_start(d) - 560, noise(16, 1)),
    ],
    "thumbnails": lambda d: [overwritten(d, at, noise(16, at)) for at in (1200, 2000)],
    "dead tail": lambda d: [d[:12_000].ljust(40_960, b"\0"), d[:5000] + d[5001:]],
    "in text": lambda d: [base64.b64encode(d[:20_000]), d[:8000] + d[9000:]],
    "one is empty": lambda d: [b"", d],
}


@pytest.mark.parametrize("pair", PAIRS)
def test_copies_are_aligned_in_either_order(pair):
    data = camera_file()
    copies = PAIRS[pair](data)
    assert merge(copies).jpeg == data
    assert merge(copies[::-1]).jpeg == data


def test_progressive_copies_are_merged():
    data = camera_file(progressive=True)
    copies = [overwritten(data, 9000, noise(512)), overwritten(data, 15_000, noise(512, 1))]
    assert merge(copies).jpeg == merge(copies[::-1]).jpeg == data


def test_a_majority_that_is_garbage_loses():
    data = camera_file()
    bad = overwritten(data, 9000, noise(48))
    assert merge([bad, bad, data[:20_000]]).jpeg == data


def test_what_is_bad_in_all_is_repaired():
    data = overwritten(camera_file(), 12_000, bytes(600))
    merged = merge([overwritten(data, at, noise(32, at)) for at in (8000, 20_000)])
    assert merged.report["method"] == "merge+guided"
    assert share_kept(merged, camera_file()) > 0.9


def test_a_key_mends_what_is_garbled_in_all():
    data = camera_file()
    stored = [bytearray(CBC.encrypt(data)) for _ in range(3)]
    for index, copy in enumerate(stored):
        copy[9000 + index] ^= 0x15
    assert merge(stored, key=KEY, encrypted=True).jpeg == data


def test_copies_of_different_photos_are_refused_by_name():
    one, other = camera_file(), camera_file(scene("coffee"))
    with pytest.raises(JpegError, match=r"c\.jpg shares no picture data with a\.jpg, b\.jpg"):
        merge([one[:-900], one, other[:-900]], names=["a.jpg", "b.jpg", "c.jpg"])
    edited = scene().copy()
    edited.paste("red", (0, 200, 99, 256))
    with pytest.raises(JpegError, match="no copies of one photo"):
        merge([encode(scene()), encode(edited)])


def test_equal_copies_are_intact_and_arguments_are_checked():
    assert merge([camera_file()] * 2).report["status"] == "intact"
    with pytest.raises(TypeError, match="each copy"):
        merge(camera_file())
    with pytest.raises(ValueError, match="at least one copy"):
        merge([])


def tagged(turn, artist, date="2020:01:01 10:00:00"):
    tags = Image.Exif()
    tags[274], tags[315], tags[306] = turn, artist, date
    return encode(scene(), quality=90, exif=tags.tobytes())


@pytest.mark.parametrize("order", [1, -1])
def test_metadata_comes_whole_from_the_fullest_copy(order):
    full, stripped = (
        tagged(6, "A longer credit", "2021:07:15 18:30:59"),
        encode(scene(), quality=90),
    )
    for other in (stripped, tagged(1, "Some")):
        merged = merge([other, full][::order], names=["other", "full"][::order])
        assert merged.jpeg == full
        assert {one["name"]: one["bytes"] for one in merged.report["copies"]}["other"] == []
        assert merge([other, full[:15_000]][::order]).jpeg == full
    in_place = tagged(1, "Another credit.")
    assert merge([in_place, full][::order]).jpeg in (in_place, full)


def test_a_segment_is_mended_from_the_same_one_beside_other_metadata():
    data = camera_file()
    at = segment(data, markers.APP1).end
    noted = data[:at] + markers.pack_segment(markers.COM, b"a note") + data[at:]
    assert (
        merge([overwritten(noted, 1200, noise(32)), overwritten(data, 1900, noise(32, 1))]).jpeg
        == noted
    )


def retouched(box=(150, 60, 230, 110)):
    image = scene().copy()
    image.paste("blue", box)
    return image


@pytest.mark.parametrize(
    "other",
    [
        lambda options: camera_file(retouched(), **options),
        lambda options: camera_file(retouched((150, 150, 230, 180)), **options),
        lambda options: encode(retouched().resize((300, 200))),
        lambda options: encode(retouched(), "PNG"),
    ],
    ids=["above the damage", "below it", "smaller", "PNG"],
)
@pytest.mark.parametrize("options", [{}, {"restart_marker_blocks": 4}])
def test_an_edit_or_another_encoding_is_a_companion_and_has_no_vote(other, options):
    data = camera_file(**options)
    damaged = overwritten(data, len(data) * 55 // 100, bytes(1500))
    merged = merge([damaged, other(options)], names=["original", "edit"])
    assert (merged.report["status"], merged.report["companion"]) == ("repaired", "edit")
    assert share_kept(merged, data) > 0.85
    assert (merged.pixels[..., 2].astype(int) - merged.pixels[..., 0]).max() < 200


def test_another_photos_data_in_a_copy_does_not_make_the_original_an_edit():
    data, other = camera_file(), camera_file(scene("coffee"))
    for damaged in (data[:14_000] + other[14_000:], overwritten(data, 9216, other[9216:13_312])):
        assert merge([damaged, data]).jpeg.startswith(data)


def test_an_intact_picture_of_something_else_is_refused():
    with pytest.raises(JpegError, match="no copies of one photo"):
        merge([camera_file()[:15_000], camera_file(scene("coffee"))])
