"""What a posterior tells its user: the summary, and doubts about the chains."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._model import summary
from .._model.fitted import SHAPE_NOTE
from .._report import listing
from .default_prior import WIDTHS

# The limits that Vehtari et al. (2021) recommend.
_MOST_RHAT, _LEAST_ESS = 1.01, 400

_DEFAULT_NOTE = (
    "The default prior is centred on the average fit and correlated so that units and coding do "
    "not matter. It lets a row's log mean vary by about {:g}, and its log shape by about {:g}."
).format(*WIDTHS)


def doubts(posterior: Any) -> list[str]:
    """Why the draws may not stand for the posterior; empty if there is no such sign."""
    found = []
    if posterior._run.runaway:
        found.append(
            "The mean fits some rows exactly, and the prior lets their shape grow beyond what "
            "floating point resolves. Use a tighter prior for the shape, or fewer shape terms."
        )
    try:
        rhat, *sizes = posterior._mixing
    except ImportError as error:
        return [*found, f"The chains have not been checked. {error}"]
    ess = np.min(sizes, axis=0)
    if (poor := ~((rhat <= _MOST_RHAT) & (ess >= _LEAST_ESS))).any():
        found.append(
            f"The chains have not mixed for {listing(np.array(posterior.model.exog_names)[poor])}: "
            f"R-hat is up to {rhat.max():.3f} (the limit is {_MOST_RHAT}) and the effective sample "
            f"size down to {ess.min():.0f} (the limit is {_LEAST_ESS}). Raise draws and tune, or "
            "use a tighter prior."
        )
    return found


def summarise(posterior: Any, alpha: float, title: str | None) -> summary.Summary:
    """The posterior in the layout of a likelihood fit's summary, with the prior as a block."""
    names, prior, (chains, draws, _) = (
        posterior.model.exog_names,
        posterior._prior,
        posterior.draws.shape,
    )
    try:
        mixing = posterior._mixing[:2]
    except ImportError:
        mixing = np.full((2, len(names)), np.nan)
    values = np.column_stack([posterior.params, posterior.bse, posterior.conf_int(alpha), *mixing])
    table = pd.DataFrame(values, names, ["mean", "sd", *summary.limit_names(alpha), "R-hat", "ESS"])
    formats = [summary.number] * 4 + ["{:.3f}".format, "{:.0f}".format]
    blocks = posterior._blocks(summary.as_text(table, formats))
    laws = pd.DataFrame({"mean": prior.penalty.centre, "sd": np.sqrt(prior.cov.diagonal())}, names)
    blocks["Normal prior"] = summary.as_text(laws, formats[:2]).assign(
        source=np.where(prior.is_default, "default", "given")
    )
    right = [("Chains:", str(chains)), ("Draws per chain:", str(draws))]
    right += [
        (f"Accepted, {move}:", f"{rate:.1%}") for move, rate in posterior._run.acceptance.items()
    ]
    left = [*posterior._model_facts(), ("Converged:", str(posterior.converged))]
    notes = [SHAPE_NOTE, *[_DEFAULT_NOTE] * int(prior.is_default.any()), *doubts(posterior)]
    return summary.Summary(
        summary.Report(title or "GammaMeanShape Posterior", left, right, blocks, notes)
    )
