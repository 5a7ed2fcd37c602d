"""Earlier files that name private classes in modules that are gone.

Importing this module gives pickle a stand-in for each. In format 2 those are a few small outputs.
In format 1 they are all classes, and one that is given its attributes turns into today's.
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
from ._design.formula.recipe import Recipe
from ._design.layout import Layout, Part
from ._design.sample import Design, Sample
from ._design.smooths.bases import Curves, Surfaces
from ._design.smooths.terms import RandomEffect, Spline
from ._families.gamma import Gamma
from ._families.hurdle import HurdleDistribution
from ._fit.estimators.bayes import from_draws
from ._fit.record import Convergence, Fit, Posterior, Smoothing, StandardErrors
from ._fit.specification import Specification
from ._inference.hypothesis_test import HypothesisTest
from ._models.glm.family import GammaQL, Log
from ._models.results.likelihood import GammaGAMResults, GammaMeanShapeResults
from ._models.results.margins import Margins
from ._models.results.posterior import GammaMeanShapePosterior
from ._models.results.wrapper import ResultsWrapper
from ._models.saving import restored
from ._models.summary.formatting import Report, Summary, Summary2
from ._numerics.covariance import Covariance

State = dict[str, Any]


def _stand_in(convert: Callable[[State], object]) -> type:
    class StandIn:
        def __setstate__(self, state: State) -> None:
            made = convert({key: value for key, value in state.items() if key != "format_version"})
            vars(self).update(vars(made))
            object.__setattr__(self, "__class__", type(made))

    return StandIn


def _same(kind: type) -> type:
    return _stand_in(lambda state: kind(**state))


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

    return _stand_in(convert)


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
_MODULES: dict[str, dict[str, type]] = {
    "_bayes": {},
    "_bayes.priors": {"Prior": _Tuple},
    "_bayes.results": {"GammaMeanShapePosterior": _stand_in(_posterior)},
    "_bayes.sampler": {"Run": _Tuple},
    "_design.coding": {"Coding": _stand_in(_coding), "Term": Term},
    "_design.dataset": {
        "Layout": _stand_in(_layout),
        "Part": _same(Part),
        "Sample": _stand_in(_sample),
    },
    "_design.expression": {"Expression": _stand_in(_expression)},
    "_design.recipe": {"Recipe": _same(Recipe)},
    "_diagnostics.margins": {"Margins": Margins},
    "_family": {"GammaQL": GammaQL, "Log": Log},
    "_fit.hurdle_distribution": {"HurdleDistribution": HurdleDistribution},
    "_inference.result": {"HypothesisTest": HypothesisTest},
    "_model": {},
    "_model.likelihood_results": {"GammaMeanShapeResults": _stand_in(_results)},
    "_model.mean_shape": {"GammaMeanShape": _model("GammaMeanShape")},
    "_model.results": {"ResultsWrapper": ResultsWrapper},
    "_model.summary": {"Report": Report, "Summary": Summary, "Summary2": Summary2},
    "_models.margins": {"Margins": Margins},
    "_models.tables": {"Report": Report, "Summary": Summary, "Summary2": Summary2},
    "_smooths": {},
    "_smooths.bases": {"Curves": Curves, "Surfaces": Surfaces},
    "_smooths.model": {"GammaGAM": _model("GammaGAM")},
    "_smooths.results": {
        "GammaGAMResults": _stand_in(_results),
        "GammaGAMResultsWrapper": ResultsWrapper,
    },
    "_smooths.terms": {"RandomEffect": RandomEffect, "Spline": Spline},
}

for _name, _classes in _MODULES.items():
    _module = types.ModuleType(f"{__package__}.{_name}")
    vars(_module).update(_classes)
    sys.modules[_module.__name__] = _module
