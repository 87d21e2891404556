"""What to make from each source picture, as items of the cache. Nothing is computed here."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from jpegmend.data_prep import pictures, stages
from jpegmend.data_prep.cache import Item
from jpegmend.data_prep.records import fingerprint
from jpegmend.data_prep.sources import Source

THUMBNAIL_ONLY = "thumbnail"  # in place of a stage: the damaged file is not looked at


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
    truth: Item
    thumbnail: Item
    damaged: Item | None = None
    image: Item | None = None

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
    def scaled(item: Item) -> Item:
        if recipe.downscale == 1:
            return item
        return Item("scaled", pictures.make_scaled, (item,), {"downscale": recipe.downscale})

    def thumbnail_of(item: Item) -> Item:
        side = None if recipe.thumbnail_scale else recipe.thumbnail_side
        settings = {"side": side, "scale": recipe.thumbnail_scale, "blur": float(recipe.blur)}
        return Item("thumbnail", pictures.make_thumbnail, (item,), settings)

    encoding = {"sha256": source.digest, **recipe.encoding}
    original = Item("original", partial(pictures.make_original, source.path), (), encoding)
    full_truth = Item("truth", pictures.make_truth, (original,))
    truth = scaled(full_truth)
    thumbnail = thumbnail_of(truth)
    if recipe.stage == THUMBNAIL_ONLY:
        yield Case(source.name, source, truth, thumbnail)
        return

    for ber in recipe.bers:
        for copy in range(recipe.copies):
            seed = int(fingerprint(source.digest, recipe.seed, copy)[:12], 16)
            settings = {**recipe.damage, "seed": seed, **({} if ber is None else {"ber": ber})}
            damaged = Item("damaged", stages.make_damaged, (original,), settings)
            if recipe.stage in stages.REPAIRS:
                inputs = (original, damaged, thumbnail_of(full_truth))
                image = Item(recipe.stage, stages.REPAIRS[recipe.stage], inputs)
            else:
                image = Item(recipe.stage, stages.DECODERS[recipe.stage], (original, damaged))
            damage = recipe.damage["kind"] if ber is None else f"ber={ber!r}"
            name = f"{source.name} {damage} #{copy}"
            yield Case(name, source, truth, thumbnail, damaged, scaled(image))
