"""From the keywords of :func:`optimize` to its groups of settings: a recipe and a checkpoint.

``given`` is always the arguments of ``optimize`` by name.
"""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

from ..._core import arguments
from ..._distributed.ranks import Ranks
from ..options import Checkpoint, PaperRecipe, Recipe, RecipeWarning, StagedRecipe

RECIPES: dict[str, type[Recipe]] = {"staged": StagedRecipe, "paper": PaperRecipe}

#: The keywords that select the paper's recipe if none is named.
_OF_PAPER = ("filtering", "radius", "kernel", "penalty", "move", "damping", "stop_threshold")
#: The keywords that are fields of a recipe, each with its default in ``optimize``.
_KEYWORDS = dict.fromkeys(_OF_PAPER) | vars(StagedRecipe())


def recipe_of(given: Mapping[str, Any]) -> Recipe:
    """The recipe that was passed, or else the one that the keywords describe."""
    recipe, stated = given["recipe"], _stated(given, _KEYWORDS)
    if isinstance(recipe, Recipe):
        _refuse_beside(recipe, stated)
        return recipe
    if recipe is None:
        recipe = "paper" if _selecting_paper(given) else "staged"
    group = RECIPES[arguments.one_of(recipe, "recipe", RECIPES)]
    if recipe == "staged" and stated.get("filtering") == StagedRecipe.filtering:
        del stated["filtering"]
    for name in sorted(stated.keys() - vars(group())):
        what = f"filtering={stated[name]!r}" if name == "filtering" else name
        (other,) = RECIPES.keys() - {recipe}
        raise ValueError(
            f"{what} has no meaning in the {recipe} recipe; leave it out, or use recipe={other!r}"
        )
    return group(**stated)


def for_strength(recipe: Recipe, shape: tuple[int, ...]) -> Recipe:
    """A wider default filter, where the grid has room for it. It leaves rounder notches."""
    if isinstance(recipe, StagedRecipe) and not (recipe.radius or recipe.min_feature):
        return dataclasses.replace(recipe, radius=3 if max(shape) >= 48 else None)
    return recipe


def as_keywords(given: Mapping[str, Any]) -> dict[str, Any]:
    """Equivalent arguments in a standard form: the recipe's name, and its fields as keywords."""
    recipe = recipe_of(given)
    return {**given, **_KEYWORDS, **vars(recipe), "recipe": recipe.name}


def checkpoint_of(given: Mapping[str, Any]) -> Checkpoint | None:
    """The checkpoint that was passed, or else the one that the keywords describe, if any."""
    if isinstance(path := given["checkpoint"], Checkpoint):
        _refuse_beside(path, _stated(given, {"checkpoint_interval": 10, "resume": True}))
        return path
    interval = arguments.not_negative(given["checkpoint_interval"], "checkpoint_interval")
    return None if path is None else Checkpoint(path, interval=interval, resume=given["resume"])


def warn_of_implied_recipe(given: Mapping[str, Any], ranks: Ranks) -> None:
    """Warn the caller of ``optimize`` or ``sweep`` if keywords have selected the paper's recipe."""
    if ranks.rank == 0 and (names := _selecting_paper(given)):
        warnings.warn(
            f"giving {' and '.join(names)} selects the paper's recipe, which usually gives worse "
            "designs than the default one; choose with recipe='paper' or recipe='staged'",
            RecipeWarning,
            stacklevel=3,
        )


def _selecting_paper(given: Mapping[str, Any]) -> list[str]:
    """The keywords that select the paper's recipe: none if anything else decides the recipe."""
    deciding = _stated(given, dict.fromkeys(("recipe", "target", "starts", "min_feature", "drain")))
    if deciding or given.get("constraints") or given.get("isotropic"):
        return []
    return list(_stated(given, dict.fromkeys(_OF_PAPER)))


def _stated(given: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the keywords in ``defaults`` that were given another value."""
    return {
        name: given[name]
        for name, default in defaults.items()
        if (given.get(name) is not None if default is None else given[name] != default)
    }


def _refuse_beside(group: Recipe | Checkpoint, stated: Mapping[str, Any]) -> None:
    if stated:
        raise ValueError(
            f"{', '.join(stated)} cannot be given beside a {type(group).__name__}, which has "
            "its own settings; use either the group or the keywords"
        )
