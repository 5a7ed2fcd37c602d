"""Support for earlier files, which name private classes that have since moved or changed.

Importing this module gives pickle a placeholder for each module that is gone. Files of format 1
name classes throughout, and a placeholder class turns into today's when it is given its attributes.
Since format 2, only the pickles of small outputs name classes: predictions, marginal means,
summaries and the like.
"""

from __future__ import annotations

import re
import sys
import types
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ._design.formula.coding import Coding, Term
from ._design.formula.expression import Expression
from ._design.formula.recipe import RandomTerm, Recipe
from ._design.layout import Layout, Part
from ._design.sample import Borrowed, Design, Sample
from ._design.smooths.bases import Curves, Surfaces
from ._design.smooths.terms import RandomEffect, Spline
from ._families.gamma import Gamma
from ._families.hurdle import HurdleDistribution
from ._fit.estimators.bayes import from_draws
from ._fit.prediction.average import Estimates
from ._fit.prediction.distribution import Distribution, EffectCovariance, MarginalDistribution
from ._fit.prediction.intervals import PredictionTable
from ._fit.prediction.outputs import TermPrediction
from ._fit.record import Convergence, Fit, Posterior, Smoothing, StandardErrors
from ._fit.specification import Specification
from ._inference.hypothesis_test import HypothesisTest
from ._inference.marginal_means import Cells, Means, MeansRequest, subgrid
from ._models.glm.family import GammaQL, Log
from ._models.results.likelihood import GammaGAMResults, GammaMeanShapeResults
from ._models.results.margins import Margins
from ._models.results.posterior import GammaMeanShapePosterior
from ._models.results.wrapper import ResultsWrapper
from ._models.saving import restored
from ._models.summary.formatting import Report, Summary, Summary2
from ._numerics.algebra.coded_matrix import Levels, Numbers, Scattered
from ._numerics.covariance import Covariance

State = dict[str, Any]


def _placeholder(convert: Callable[[State], object]) -> type:
    """A class whose instances become what `convert` makes of their saved attributes."""

    class Placeholder:
        def __setstate__(self, state: State) -> None:
            made = convert({key: value for key, value in state.items() if key != "format_version"})
            vars(self).update(vars(made))
            object.__setattr__(self, "__class__", type(made))

    return Placeholder


def _same(kind: type) -> type:
    return _placeholder(lambda state: kind(**state))


class _Tuple(tuple[Any, ...]):
    def __new__(cls, *items: object) -> _Tuple:
        return super().__new__(cls, items)


def _expression(old: State) -> Expression:
    kept = "code", "program", "columns", "whole_numbers", "handles_missing"
    return Expression(memory=old["_memory"], **{name: old[name] for name in kept})


def _coding(old: State) -> Coding:
    """The widths of the factors that are tables were not kept, but show in the columns' names."""
    names, products = old["names"], old["products"]
    numbers = {code for own in products for code, contrast in own.items() if contrast is None}
    widths = {
        code: len({j for name in names for j in re.findall(rf"{re.escape(code)}\[(\d+)\]", name)})
        for code in numbers
    }
    return Coding(**old, widths={code: width for code, width in widths.items() if width})


def _layout(old: State) -> Layout:
    return Layout(Gamma(), parts=(old.pop("mean"), old.pop("shape")), **old)


def _sample(old: State) -> Sample:
    pairs = zip((old.pop("exog"), old.pop("exog_shape")), old.pop("factors"), strict=True)
    designs = tuple(Design(matrix, factor=factor) for matrix, factor in pairs)
    return Sample(Gamma(), designs=designs, **old)


def _model(key: str) -> type:
    def convert(old: State) -> object:
        spec = Specification(old["layout"], old["links"], old["sample"], *old["counts"])
        return restored(key, {"spec": spec})

    return _placeholder(convert)


_DERIVED = {
    "_shape_correction": "shape_correction",
    "llnull": "null_llf",
    "deviance_explained": "deviance_explained",
    "_smooth_table": "smooth_tests",
}


def _results(old: State) -> object:
    ending = {key: value for key, value in old["mle_retvals"].items() if key != "converged"}
    reported = old["cov_type"], old["cov_kwds"], old.get("df_resid_inference")
    estimate = old["params"], StandardErrors(Covariance(old["_root"]), *reported), old["_llf"]
    fit = Fit(vars(old["model"])["_spec"], *estimate, Convergence(**ending), old["method"])
    derived: dict[str | tuple[object, ...], object]
    derived = {new: old[name] for name, new in _DERIVED.items() if name in old}
    fit = replace(fit, reml=old.get("reml", False), use_t=old["_use_t"], derived=derived)
    if "sp" in old:
        edf = old["edf"] if fit.converged else np.full(len(old["edf"]), np.nan)
        fit = replace(fit, smoothing=Smoothing(old["sp"].to_numpy(), old["_penalty"], edf))
    results = (GammaGAMResults if "sp" in old else GammaMeanShapeResults)(old["model"], fit)
    return _with_attributes(results, old)


def _posterior(old: State) -> object:
    (_, centre), cov, is_default = old["_prior"]
    draws, acceptance, runaway = old["_run"]
    posterior = Posterior(draws, acceptance, runaway, centre, cov, is_default)
    fit = from_draws(vars(old["model"])["_spec"], posterior)
    if "_mixing" in old:
        fit.derived["mixing"] = old["_mixing"]
    return _with_attributes(GammaMeanShapePosterior(old["model"], fit), old)


def _with_attributes(results: object, old: State) -> object:
    """Keep what a bootstrap or the user has added."""
    known = {*dir(results)}
    vars(results).update({k: v for k, v in old.items() if k not in known and k[0] != "_"})
    return results


# `_numerics.problem.Penalty` and the public links are still where the files look for them.
_MODULES: dict[str, dict[str, object]] = {
    "_bayes": {},
    "_bayes.priors": {"Prior": _Tuple},
    "_bayes.results": {"GammaMeanShapePosterior": _placeholder(_posterior)},
    "_bayes.sampler": {"Run": _Tuple},
    "_design.borrowed": {"Borrowed": Borrowed},
    "_design.coding": {"Coding": _placeholder(_coding), "Term": Term},
    "_design.dataset": {
        "Layout": _placeholder(_layout),
        "Part": _same(Part),
        "Sample": _placeholder(_sample),
    },
    "_design.design": {"Design": Design},
    "_design.expression": {"Expression": _placeholder(_expression)},
    "_design.formula.random_terms": {"RandomTerm": RandomTerm},
    "_design.recipe": {"Recipe": _same(Recipe)},
    "_diagnostics.margins": {"Margins": Margins},
    "_families.hurdle_distribution": {"HurdleDistribution": HurdleDistribution},
    "_family": {"GammaQL": GammaQL, "Log": Log},
    "_fit.hurdle_distribution": {"HurdleDistribution": HurdleDistribution},
    "_fit.prediction.by_term": {"TermPrediction": TermPrediction},
    "_fit.prediction.estimates": {"Estimates": Estimates},
    "_fit.prediction.marginal": {"MarginalDistribution": MarginalDistribution},
    "_fit.prediction.new_groups": {"Spread": EffectCovariance},
    "_inference.means": {},
    "_inference.means.cells": {"Cells": Cells},
    "_inference.means.marginal_means": {"Means": Means, "MeansRequest": MeansRequest},
    "_inference.means.reference_grid": {"subgrid": subgrid},
    "_inference.result": {"HypothesisTest": HypothesisTest},
    "_model": {},
    "_model.likelihood_results": {"GammaMeanShapeResults": _placeholder(_results)},
    "_model.mean_shape": {"GammaMeanShape": _model("GammaMeanShape")},
    "_model.results": {"ResultsWrapper": ResultsWrapper},
    "_model.summary": {"Report": Report, "Summary": Summary, "Summary2": Summary2},
    "_models.margins": {"Margins": Margins},
    "_models.tables": {"Report": Report, "Summary": Summary, "Summary2": Summary2},
    "_numerics.algebra.column_groups": {
        "Levels": Levels,
        "Numbers": Numbers,
        "Scattered": Scattered,
    },
    "_smooths": {},
    "_smooths.bases": {"Curves": Curves, "Surfaces": Surfaces},
    "_smooths.model": {"GammaGAM": _model("GammaGAM")},
    "_smooths.results": {
        "GammaGAMResults": _placeholder(_results),
        "GammaGAMResultsWrapper": ResultsWrapper,
    },
    "_smooths.terms": {"RandomEffect": RandomEffect, "Spline": Spline},
}

for _name, _classes in _MODULES.items():
    _module = types.ModuleType(f"{__package__}.{_name}")
    vars(_module).update(_classes)
    sys.modules[_module.__name__] = _module


def _renaming(old: str, new: str) -> Callable[[object, State], None]:
    """A ``__setstate__`` that reads an attribute under its earlier name too."""

    def set_state(self: object, state: State) -> None:
        vars(self).update({new if name == old else name: v for name, v in state.items()})

    return set_state


_RENAMED_ATTRIBUTES: dict[Any, tuple[str, str]] = {
    Distribution: ("spreads", "effect_covariances"),
    Margins: ("_law", "_reference_distribution"),
    PredictionTable: ("has_law", "has_observation_limits"),
}

for _kind, _names in _RENAMED_ATTRIBUTES.items():
    _kind.__setstate__ = _renaming(*_names)
