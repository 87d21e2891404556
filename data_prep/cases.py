"""What to make from each source picture, as items of the cache. Nothing is computed here."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import PurePosixPath
from typing import Any, NamedTuple

from jpegmend import sca
from jpegmend.data_prep import pictures, stages
from jpegmend.data_prep.cache import Item, Product, Refusal
from jpegmend.data_prep.records import SetupError, fingerprint
from jpegmend.data_prep.sources import Source

THUMBNAIL_ONLY = "thumbnail"  # in place of a stage: the damaged file is not looked at
ELSEWHERE = "output"  # the same: the file is restored elsewhere, and its output is yet to be found
MCUS = {"4:4:4": (8, 8), "4:2:2": (8, 16), "4:2:0": (16, 16)}  # height and width


@dataclass(frozen=True)
class Recipe:
    encoding: dict[str, Any]  # for pictures.make_original
    damage: dict[str, Any]  # for stages.make_damaged, without the seed and the BER
    bers: tuple[float | None, ...]  # (None,) for damage other than flips
    seed: int
    copies: int  # damaged files for each source and BER
    stage: str
    downscale: int
    thumbnail_side: int
    sca_revision: int
    thumbnail_scale: int | None = None
    blur: float = 0.0
    subsample: bool = False


class Case(NamedTuple):
    """One example to learn from or to measure."""

    name: str
    file_name: str  # of its pictures outside the cache, without a suffix
    source: Source
    mcu: tuple[int, int]  # unless the truth's entry knows better
    truth: Item
    thumbnail: Item
    damaged: Item | None = None
    image: Item | None = None
    damage_again: Callable[..., Item] | None = None  # the image under the damage of other numbers

    @property
    def items(self) -> dict[str, Item]:
        roles = ("truth", "thumbnail", "damaged", "image")
        return {role: item for role in roles if (item := getattr(self, role))}


def plan_cases(sources: Sequence[Source], recipe: Recipe) -> list[Case]:
    stems = [source.name.removesuffix(PurePosixPath(source.name).suffix) for source in sources]
    counts = Counter(stem.casefold() for stem in stems)
    return [
        case
        for source, stem in zip(sources, stems, strict=True)
        for case in _cases_of(source, stem if counts[stem.casefold()] == 1 else source.name, recipe)
    ]


def cases_key(cases: Iterable[Case]) -> str:
    """Changes with every source, setting and revision that these cases depend on."""
    return fingerprint([[case.name, *(item.key for item in case.items.values())] for case in cases])


def given_output(output: Source, truth: Item) -> Item:
    original = truth
    while original.inputs:
        [original] = original.inputs
    take = partial(pictures.take_output, output.path)
    return Item("output", take, (truth, original), {"sha256": output.digest})


def refused_output(reason: str) -> Item:
    return Item("output", _refuse, (), {"reason": reason})


def _refuse(*, reason: str) -> Product:
    raise Refusal(reason)


def _cases_of(source: Source, stem: str, recipe: Recipe) -> Iterator[Case]:
    original = _original(source, recipe)
    truth = _scaled(_truth(original), recipe)
    mcu = MCUS[recipe.encoding["subsampling"]]
    intact = Case(source.name, stem, source, mcu, truth, _thumbnail(source, truth, recipe))
    if recipe.stage == THUMBNAIL_ONLY:
        yield intact
    elif source.damaged:
        given = {"sha256": source.damaged.digest, **source.disk}
        damaged = Item(
            "damaged", partial(stages.take_damaged, source.damaged.path), (original,), given
        )
        yield intact._replace(damaged=damaged, image=_image(source, damaged, recipe))
    elif source.given:
        yield intact._replace(image=_given_image(source, truth, recipe.stage))
    else:
        for ber in recipe.bers:
            for copy in range(recipe.copies):
                damaged = _damaged(original, recipe, ber, copy)
                damage = recipe.damage["kind"] if ber is None else f"ber={ber!r}"
                yield intact._replace(
                    name=f"{source.name} {damage} #{copy}",
                    file_name=stem
                    + (f"_ber{ber!r}" if recipe.bers[1:] else "")
                    + (f"_{copy}" if recipe.copies > 1 else ""),
                    damaged=damaged,
                    image=_image(source, damaged, recipe),
                    damage_again=partial(_damage_again, source, original, recipe, ber, copy),
                )


def _original(source: Source, recipe: Recipe) -> Item:
    if source.is_taken_as_is:
        return Item(
            "original", partial(pictures.take_original, source.path), (), {"sha256": source.digest}
        )
    encoding = {"sha256": source.digest, **recipe.encoding}
    return Item("original", partial(pictures.make_original, source.path), (), encoding)


def _truth(original: Item) -> Item:
    return Item("truth", pictures.make_truth, (original,))


def _scaled(item: Item, recipe: Recipe) -> Item:
    if recipe.downscale == 1:
        return item
    return Item("scaled", pictures.make_scaled, (item,), {"downscale": recipe.downscale})


def _thumbnail(source: Source, truth: Item, recipe: Recipe) -> Item:
    is_usual = not (recipe.thumbnail_scale or recipe.blur or recipe.subsample)
    if (given := source.given.get("thumbnail")) and is_usual and truth.stage == "truth":
        take = partial(pictures.take_thumbnail, given.path)
        return Item("thumbnail", take, (), {"sha256": given.digest})
    side = None if recipe.thumbnail_scale else recipe.thumbnail_side
    settings = {"side": side, "scale": recipe.thumbnail_scale, "blur": float(recipe.blur)}
    if recipe.subsample:  # only then, so that other entries keep their keys
        settings["subsample"] = True
    return Item("thumbnail", pictures.make_thumbnail, (truth,), settings)


def _damaged(original: Item, recipe: Recipe, ber: float | None, *numbers: object) -> Item:
    seed = int(fingerprint(original.settings["sha256"], recipe.seed, *numbers)[:12], 16)
    settings = {**recipe.damage, "seed": seed, **({} if ber is None else {"ber": ber})}
    return Item("damaged", stages.make_damaged, (original,), settings)


def _image(source: Source, damaged: Item, recipe: Recipe) -> Item:
    [original], stage = damaged.inputs, recipe.stage
    if stage == ELSEWHERE:
        return refused_output("missing")
    if stage in stages.REPAIRS:
        inputs = (original, damaged, _thumbnail(source, _truth(original), recipe))
        return _scaled(Item(stage, stages.REPAIRS[stage], inputs), recipe)
    make, earlier = stages.DECODERS[stage], {}
    if stage in sca.STAGES and recipe.sca_revision != sca.REVISION:
        make, earlier = partial(make, revision=recipe.sca_revision), {"sca": recipe.sca_revision}
    return _scaled(Item(stage, make, (original, damaged), {}, earlier), recipe)


def _given_image(source: Source, truth: Item, stage: str) -> Item:
    if stage == ELSEWHERE:
        return refused_output("missing")
    if stage not in source.given:
        raise SetupError(
            f"{stage} needs a damaged file, and {source.name} comes only with the pictures of "
            + " and ".join(source.given)
        )
    return given_output(source.given[stage], truth)


def _damage_again(
    source: Source, original: Item, recipe: Recipe, ber: float | None, *numbers: int
) -> Item:
    return _image(source, _damaged(original, recipe, ber, ber, *numbers), recipe)
