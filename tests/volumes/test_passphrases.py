import unicodedata

import pytest
from image_cases import needs_tools, opened, sh

from jpegmend.batch.keys import parse_passphrase
from jpegmend.volumes.errors import VolumeError
from jpegmend.volumes.secret import Passphrase, Secret

pytestmark = needs_tools

TEXT = "Grüße aus Köln, 5 €"
DECOMPOSED = unicodedata.normalize("NFD", TEXT)
FILES = {
    "composed": TEXT.encode(),
    "decomposed": DECOMPOSED.encode(),
    "Windows-1252": f"{TEXT}\r\n".encode("cp1252"),
    "trailing spaces": f"{TEXT}  \t\n".encode(),
    "no-break spaces": TEXT.replace(" ", "\xa0").encode(),
    "all at once": f" {DECOMPOSED}\xa0\r\n \r\n".encode("utf-16"),
}


def locked(folder, passphrase, options=""):
    (folder / "secret").write_bytes(passphrase)
    derivation = "--pbkdf pbkdf2 --pbkdf-force-iterations 1000 --key-size 256"
    command = f"cryptsetup luksFormat -q --disable-locks {derivation} {options} card.img secret"
    sh(folder, f"truncate -s 17M card.img && {command}")
    return folder / "card.img"


def opens(image, content):
    return opened(image, given=Secret(parse_passphrase(content))).volumes[0].cipher is not None


@pytest.mark.parametrize("made_with", [TEXT.encode(), DECOMPOSED.encode(), TEXT.encode("cp1252")])
def test_each_spelling_of_a_passphrase_opens_a_volume_made_with_any(tmp_path, made_with):
    image = locked(tmp_path, made_with, "--type luks1")
    assert [name for name, content in FILES.items() if not opens(image, content)] == []
    with pytest.raises(VolumeError, match="opens no LUKS key slot"):
        opens(image, TEXT.lower().encode())


def test_what_was_given_is_tried_first_and_plain_text_only_once():
    assert Passphrase(" a ").spellings() == [" a ", " a", "a"]
    assert parse_passphrase(b"plain").as_bytes() == [b"plain"]
    assert parse_passphrase(b"\xff\0\x81 ").as_bytes() == [b"\xff\0\x81 "]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "file is empty"),
        (b"\xef\xbb\xbf \r\n", "file is empty"),
        (rb"{\rtf1\ansi\ansicpg1252 \f0\fs24 horse}", "an RTF document.*plain text"),
    ],
)
def test_an_empty_or_rtf_file_is_named_and_no_key_slot_is_blamed(tmp_path, content, cause):
    with pytest.raises(VolumeError, match=cause) as raised:
        opens(locked(tmp_path, b"horse", "--type luks1"), content)
    assert not {"slot", "horse"} & set(str(raised.value).split())


def test_any_file_can_be_a_key_slots(tmp_path):
    assert opens(locked(tmp_path, rb"{\rtf1 x}", "--type luks1"), rb"{\rtf1 x}")


@pytest.mark.parametrize("version", ["luks1", "luks2"])
def test_a_hash_name_in_capitals(tmp_path, version):
    image = locked(tmp_path, b"horse", f"--type {version} --hash SHA512")
    image.write_bytes(image.read_bytes().replace(b"sha512", b"SHA512"))  # as older versions keep it
    assert opens(image, b"horse")
