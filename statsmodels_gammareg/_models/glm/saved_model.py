"""A GLM's model in a file that needs neither its rows nor the same version of statsmodels.

statsmodels saves the whole frame, and evaluates the formula on it again to load a file. Here the
design that the formula has learned is saved in its place.
"""

from __future__ import annotations

import re
import sys
from typing import cast

import numpy as np
import pandas as pd
import patsy
from statsmodels.genmod.generalized_linear_model import GLM

from ... import _compat
from ..._design.formula import captured
from ..._design.formula.syntax import mentioned
from ..._design.portable import without_foreign_columns
from ..._fit.storage import Record, from_plain, to_plain
from ..._fit.summaries.remove_data import holds_rows, warn_of_remaining_rows
from ..._messages import warn


def saved_state(model: GLM) -> Record:
    """The model's attributes, with its data made portable and its formula's design as bytes."""
    state, data = dict(vars(model)), dict(vars(model.data))
    state.pop("jac", None)  # Constrained results add it again.
    design = _trimmed_design(model)
    for name in _compat.GLM_SPEC_NAMES:
        data.pop(name, None)
    frame = data.get("frame")
    if isinstance(frame, pd.DataFrame):
        data["frame"] = without_foreign_columns(frame, mentioned(str(model.formula), frame.columns))
    if design is not None:
        state["packed design"] = captured.pack(design)
    state["data"] = _compat.with_attributes(model.data, to_plain(data))
    return state


def restore(model: GLM) -> None:
    """Complete a model that has been given the attributes in a file."""
    packed = vars(model).pop("packed design", None)
    _compat.add_missing_glm_attributes(model)
    vars(model.data).update(cast("Record", from_plain(vars(model.data), lambda _, same: same)))
    try:
        if packed is not None:
            design, python = packed
            _compat.set_glm_spec(model, captured.unpack(design, python, str(model.formula)))
        elif _compat.has_lost_glm_spec(model):
            # Format 3 or earlier, under another statsmodels. Such files do hold the frame.
            names = patsy.EvalEnvironment([vars(sys.modules["__main__"]), {"np": np, "pd": pd}])
            _, design = patsy.dmatrices(model.formula, model.data.frame, names)
            _compat.set_glm_spec(model, design.design_info)
    except (ValueError, patsy.PatsyError) as error:
        warn(f"The fit has been loaded, but cannot predict from a frame here. {error}")


def drop_rows(model: GLM) -> None:
    """Remove the rows that statsmodels' ``remove_data`` leaves in a model."""
    data, design = model.data, _trimmed_design(model)
    scopes = [info.state["eval_env"] for info in getattr(design, "factor_infos", {}).values()]
    if holds_rows(scopes, model.nobs):
        warn_of_remaining_rows([str(model.formula)])
    _compat.forget_row_labels(data)
    vars(data).pop("frame", None)
    vars(data).pop("missing_row_idx", None)
    for name in ("offset", "exposure"):
        if hasattr(model, name):
            setattr(model, name, None)


def _trimmed_design(model: GLM) -> object:
    """The formula's design, without the caller's variables that it does not use.

    patsy keeps every variable that a term names, even if a column of the data takes precedence.
    """
    design, frame = _compat.glm_spec(model), getattr(model.data, "frame", None)
    columns = set(frame.columns) if isinstance(frame, pd.DataFrame) else set()
    for info in design.factor_infos.values() if isinstance(design, patsy.DesignInfo) else ():
        scope, words = info.state["eval_env"], set(re.findall(r"\w+", info.state["eval_code"]))
        info.state["eval_env"] = scope.subset(w for w in words - columns if w in scope.namespace)
    return design
