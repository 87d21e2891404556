"""What to make from each source picture, as items of the cache. Nothing is computed here."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from jpegmend.data_prep import pictures, stages
from jpegmend.data_prep.cache import Item
from jpegmend.data_prep.records import fingerprint
from jpegmend.data_prep.sources import Source

THUMBNAIL_ONLY = "thumbnail"  # in place of a stage: the damaged file is not looked at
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
    thumbnail_scale: int | None = None
    blur: float = 0.0


class Case(NamedTuple):
    """One example to learn from or to measure."""

    name: str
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


def plan_cases(sources: Iterable[Source], recipe: Recipe) -> list[Case]:
    return [case for source in sources for case in _cases_of(source, recipe)]


def cases_key(cases: Iterable[Case]) -> str:
    """Changes with every source, setting and revision that these cases depend on."""
    return fingerprint([[case.name, *(item.key for item in case.items.values())] for case in cases])


def _cases_of(source: Source, recipe: Recipe) -> Iterator[Case]:
    original = _original(source, recipe)
    truth = _scaled(_truth(original), recipe)
    mcu = MCUS[recipe.encoding["subsampling"]]
    intact = Case(source.name, source, mcu, truth, _thumbnail(truth, recipe))
    if recipe.stage == THUMBNAIL_ONLY:
        yield intact
    elif source.damaged:
        given = {"sha256": source.damaged.digest}
        damaged = Item(
            "damaged", partial(stages.take_damaged, source.damaged.path), (original,), given
        )
        yield intact._replace(damaged=damaged, image=_image(damaged, recipe))
    else:
        for ber in recipe.bers:
            for copy in range(recipe.copies):
                damaged = _damaged(original, recipe, ber, copy)
                damage = recipe.damage["kind"] if ber is None else f"ber={ber!r}"
                yield intact._replace(
                    name=f"{source.name} {damage} #{copy}",
                    damaged=damaged,
                    image=_image(damaged, recipe),
                    damage_again=partial(_damage_again, original, recipe, ber, copy),
                )


def _original(source: Source, recipe: Recipe) -> Item:
    if source.damaged:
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


def _thumbnail(truth: Item, recipe: Recipe) -> Item:
    side = None if recipe.thumbnail_scale else recipe.thumbnail_side
    settings = {"side": side, "scale": recipe.thumbnail_scale, "blur": float(recipe.blur)}
    return Item("thumbnail", pictures.make_thumbnail, (truth,), settings)


def _damaged(original: Item, recipe: Recipe, ber: float | None, *numbers: object) -> Item:
    seed = int(fingerprint(original.settings["sha256"], recipe.seed, *numbers)[:12], 16)
    settings = {**recipe.damage, "seed": seed, **({} if ber is None else {"ber": ber})}
    return Item("damaged", stages.make_damaged, (original,), settings)


def _image(damaged: Item, recipe: Recipe) -> Item:
    [original] = damaged.inputs
    if recipe.stage in stages.REPAIRS:
        inputs = (original, damaged, _thumbnail(_truth(original), recipe))
        return _scaled(Item(recipe.stage, stages.REPAIRS[recipe.stage], inputs), recipe)
    return _scaled(Item(recipe.stage, stages.DECODERS[recipe.stage], (original, damaged)), recipe)


def _damage_again(original: Item, recipe: Recipe, ber: float | None, *numbers: int) -> Item:
    return _image(_damaged(original, recipe, ber, ber, *numbers), recipe)
