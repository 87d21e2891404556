"""Entry points that train, evaluate, build the tables and benchmark."""

from jpegmend.installation import lack_of_networks

if _lack := lack_of_networks("jpegmend: this command"):
    raise SystemExit(_lack)
