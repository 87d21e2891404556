from jpegmend.experiments.tables.definitions import ablations


def test_an_untrained_ablation_is_the_network_that_its_row_trains():
    profile = {
        "ablation_downscales": [1],
        "ablation_seeds": 1,
        "ablation_recipe": {"size": "tiny"},
    }
    for row in ablations({"seed": 0, "profile": profile}).rows:
        untrained, trained = row.cells
        assert untrained.setup == trained.setup and not untrained.trains
