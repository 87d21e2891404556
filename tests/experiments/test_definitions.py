from hydra import compose, initialize_config_module

from jpegmend.experiments.runs.settings import resolve
from jpegmend.experiments.tables.definitions import choose_tables


def tables(*overrides):
    with initialize_config_module("jpegmend.conf", version_base="1.3"):
        return choose_tables(resolve(compose("tables", list(overrides))))


def test_an_untrained_ablation_is_the_network_that_its_row_trains():
    for row in tables("+profile.ablation_recipe.size=tiny")["ablations"].rows:
        untrained, trained = row.cells
        assert untrained.setup == trained.setup and not untrained.trains


def test_the_gpu_profile_trains_at_a_quarter_of_the_size_alone():
    cells = [c for t in tables("profile=gpu").values() for row in t.rows for c in row.cells if c]
    assert {cell.setup[-1] for cell in cells if cell.trains} == {"data.downscale=4"}
