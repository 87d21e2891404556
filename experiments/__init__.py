"""Entry points that train, evaluate, build the tables and benchmark."""

import sys

from jpegmend.experiments.former_names import FormerNames
from jpegmend.installation import lack_of_networks

if _lack := lack_of_networks("jpegmend: this command"):
    raise SystemExit(_lack)

sys.meta_path.append(FormerNames())
