"""From the user's tables to the blocks that are fitted: remedies first, and then the checks."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from heterofuse._utils.checks import check_choice, check_number
from heterofuse.blocks import remedies
from heterofuse.blocks.block import Block
from heterofuse.blocks.inputs import BARE, Layer, as_blocks, named_tables, per_block
from heterofuse.blocks.near_ids import joined, overlap_notes
from heterofuse.blocks.recipe import TRANSFORMS, Recipe
from heterofuse.blocks.suspicions import suspicions
from heterofuse.errors import DataWarning, warn

BINARY = ("bernoulli", "binary", "logit", "probit")


@dataclass(frozen=True)
class Remedies:
    """The options of ``fit`` that mend the data. Each is one value for all blocks, or a mapping from some blocks."""

    drop: Any = None
    missing_codes: Any = None
    transform: Any = None
    top_features: Any = None
    join_ids: bool = False

    def recipes(self, names: list[str]) -> dict[str, Recipe]:
        """For each block, checked."""
        keys = ("drop", "missing_codes", "transform", "top_features")
        recipes = {}
        for name, drop, codes, transform, top in zip(
            names, *(per_block(key, getattr(self, key), names) for key in keys), strict=True
        ):
            check_choice("transform", transform, [*TRANSFORMS, None])
            if top is not None:
                check_number("top_features", top, 1, whole=True)
            recipes[name] = Recipe(
                tuple(remedies.as_list(drop)),
                tuple(map(as_code, remedies.as_list(codes))),
                transform=transform,
                top_features=top,
                join_ids=bool(self.join_ids),
            )
        return recipes


def as_code(code: Any) -> float | str:
    """A number if it is one, however it is written."""
    try:
        return float(code)
    except ValueError:
        return str(code)


def take_in(data: Any, layer: Layer, wanted: Remedies, families: Any) -> tuple[dict[str, Block], list[str]]:
    """The blocks to fit, and all that a user should know of them. What is doubtful or unasked is a warning too."""
    tables = named_tables(data, BARE)
    recipes = wanted.recipes(list(tables))
    blocks = as_blocks({name: remedies.before_numbers(table, recipes[name]) for name, table in tables.items()}, layer)
    if wanted.drop is not None:
        known = {name: [*b.samples, *b.features, *getattr(tables[name], "columns", ())] for name, b in blocks.items()}
        for name, recipe in recipes.items():
            among = (
                known[name] if isinstance(wanted.drop, Mapping) else [each for own in known.values() for each in own]
            )
            remedies.check_named(f"Block {name!r}", recipe.dropped, among)
    done, doubts = [note for block in blocks.values() for note in block.notes], []
    for (name, block), family in zip(list(blocks.items()), per_block("families", families, list(blocks)), strict=True):
        recipe = recipes[name]
        block = remedies.with_gaps_at(remedies.without(block, recipe.dropped, samples_too=True), recipe.missing_codes)
        if recipe.transform is None and (family is None or str(family).lower() in BINARY):
            recipe = replace(recipe, two_values=remedies.two_values_of(block))
        if recipe.two_values:
            doubts.append(
                "Block {!r} holds only {:g} and {:g}, which are read as 0 and 1.".format(name, *recipe.two_values)
            )
        recipe = remedies.fitted_transform(block, recipe)
        block = remedies.transformed(block, recipe)
        doubts += suspicions(block, family is not None or recipe.transform is not None)
        if steps := remedies.in_words(recipe, len(block.features)):
            done.append(f"Block {name!r}: {'; '.join(steps)}.")
        if recipe.top_features:
            block = remedies.with_features(block, remedies.most_variable(block, recipe.top_features))
        blocks[name] = replace(block, recipe=recipe)
    if wanted.join_ids:
        blocks, renamed = joined(blocks)
        doubts += renamed
    doubts += overlap_notes(blocks)
    for note in doubts:
        warn(note, DataWarning)
    return blocks, done + doubts


def take_in_new(data: Any, layer: Layer, fitted: Mapping[str, Block]) -> dict[str, Block]:
    """New samples' blocks, treated as the fitted ones were."""
    tables = named_tables(data, next(iter(fitted)) if len(fitted) == 1 else BARE)
    recipes = {name: fitted[name].recipe if name in fitted else Recipe() for name in tables}
    levels = {name: block.levels for name, block in fitted.items()}
    blocks = as_blocks(
        {name: remedies.before_numbers(own, recipes[name]) for name, own in tables.items()}, layer, levels
    )
    for name, recipe in recipes.items():
        block = remedies.with_gaps_at(remedies.without(blocks[name], recipe.dropped, False), recipe.missing_codes)
        blocks[name] = block = remedies.transformed(block, recipe)
        if recipe.top_features:
            blocks[name] = remedies.with_features(block, block.features.isin(fitted[name].features))
    return joined(blocks)[0] if any(recipe.join_ids for recipe in recipes.values()) else blocks
