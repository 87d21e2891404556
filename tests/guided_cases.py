"""Photographs large enough for guided repair to have something to go by."""

from functools import cache

import numpy as np
from decoder_cases import encode
from PIL import Image
from salvage_cases import scene

from jpegmend.jpeg.corrupt import corrupt
from jpegmend.jpeg.header import parse_header
from jpegmend.jpeg.robust import decode_robust
from jpegmend.repair.miniature import Miniature
from jpegmend.repair.picture import CodedPicture
from jpegmend.repair.place.sequential.single_scan import SingleScan
from jpegmend.storage.ciphers import DEFAULT_CIPHER, SectorCipher

KEY = bytes(range(16))
CBC = SectorCipher(DEFAULT_CIPHER, KEY)
SIZE = (640, 480)


@cache
def intact(name="coffee", mode="RGB", **options):
    return encode(scene(name, SIZE).convert(mode), **{"quality": 85} | options)


def thumbnail(name="coffee"):
    return np.asarray(scene(name, SIZE).resize((160, 120), Image.Resampling.BICUBIC))


def garbled(data, seed=0, flips=6):
    return corrupt(data, seed=seed, ber=flips / 8 / len(data), cipher=CBC)


def with_one_flip(data, byte):
    stored = bytearray(CBC.encrypt(data))
    stored[byte] ^= 16
    return CBC.decrypt(bytes(stored))


def picture_of(damaged, **options):
    return CodedPicture(SingleScan(damaged, parse_header(damaged), **options))


def repaired(damaged, *previews, **options):
    return picture_of(damaged, **options).rebuild([*map(Miniature, previews)])


def in_place(repair, original):
    """Per block, whether it has the original's AC coefficients and nearly its level."""
    truth = decode_robust(original)
    steps = truth.header.quantisation[truth.header.frame.slot_components, 0] / 8
    errors = repair.coefficients.astype(int) - truth.coefficients
    return (errors[..., 1:] == 0).all(axis=2) & (np.abs(errors[..., 0]) * steps <= 1.5)
