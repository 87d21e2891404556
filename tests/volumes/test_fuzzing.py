from image_cases import needs_tools
from image_fuzzing import RECIPES, run_case


@needs_tools
def test_a_mutated_image_is_opened_or_refused_by_name():
    assert {run_case(number) for number in range(6 * len(RECIPES))} == {"opened", "refused"}
