"""Checking a model's data as a whole, and dropping the columns that may be dropped."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

import numpy as np

from .._messages import check_choice, listing, warn
from .._numerics.algebra.operations import dense, dense_part, zeroed
from .._numerics.algebra.rank import NearlyCollinearError, conditioning_factor
from .._numerics.likelihood import SHAPE
from .._numerics.limits import TRUNCATIONS
from .._numerics.resources import check_memory, serial_blas
from .._typing import Array, swapped
from . import checks
from .aliasing import Aliasing, find_aliasing
from .censoring import HURDLE_TRUNCATION, check_limits
from .layout import Layout, Part
from .sample import Design, Sample


@serial_blas
def validated(
    layout: Layout,
    sample: Sample,
    collinear: str = "raise",
    aliased_by_empty_cells: Callable[[int, Aliasing], Array] | None = None,
    zeros: bool = False,
    unwanted: Collection[str] = (),
) -> tuple[Layout, Sample]:
    """Check every value, and record what the checks learn about the designs.

    The `unwanted` columns are left out.
    """
    check_choice("collinear", collinear, ("raise", "drop", "keep"))
    index = sample.index
    checks.check_response(sample.y, layout.response, index, zeros or layout.family.takes_zeros)
    for name, values in sample.extras.items():
        checks.check_extra(values, name, index, layout.extras.get(name))
    nobs = sample.total_count
    check_limits(layout.family, sample.y, sample.extras, layout.extras, index)
    if layout.family.odds and sample.extras.keys() & TRUNCATIONS:
        warn(HURDLE_TRUNCATION)
    checks.check_names(layout.names)
    checks.check_row_count(nobs, 0)
    layout.family.check_responses(sample.y[sample.counted], layout.response)
    if collinear == "keep" and not unwanted:
        return _with_all_columns(layout, sample), sample
    sample = _with_zeroed(layout, sample, unwanted)
    examined = [_examined(k, part, sample) for k, part in enumerate(layout.parts)]
    parts, designs = zip(*examined, strict=True)
    parts = tuple(_marked(layout.family.prefix(k), part, unwanted) for k, part in enumerate(parts))
    aliasings = {k: part.aliasing for k, part in enumerate(parts) if part.aliasing is not None}
    allowed = {
        k: aliasing.unwanted
        | (
            collinear == "drop"
            or (aliased_by_empty_cells is not None and aliased_by_empty_cells(k, aliasing))
        )
        for k, aliasing in aliasings.items()
    }
    counted = parts if all(np.all(flags) for flags in allowed.values()) else layout.parts
    checks.check_row_count(nobs, sum((~part.penalised).sum() for part in counted))
    _report(aliasings, allowed, sample)
    return replace(layout, parts=parts), replace(sample, designs=designs)


def _with_all_columns(layout: Layout, sample: Sample) -> Layout:
    """The layout for a penalised fit, which needs finite designs but not independent columns."""
    parts = []
    for k, (part, design) in enumerate(zip(layout.parts, sample.designs, strict=True)):
        checks.check_columns(design.matrix, part.names, layout.family.predictors[k], sample.index)
        column = checks.constant_column(dense_part(design.matrix)) if part.names else None
        lone = column is not None and len(part.names) == 1
        constant = float(dense(design.matrix[:1])[0, 0]) if lone else None
        parts.append(replace(part, has_constant=column is not None, constant=constant))
    return replace(layout, parts=tuple(parts), full_rank=False)


def _with_zeroed(layout: Layout, sample: Sample, unwanted: Collection[str]) -> Sample:
    """Set the `unwanted` columns to zero, so that they are dropped like any aliased column."""
    if not unwanted:
        return sample
    for name in unwanted:
        check_choice("In drop_cols, the column", name, layout.names)
    chosen = np.isin(layout.names, list(unwanted))
    pairs = zip(sample.designs, layout.slices, strict=True)
    designs = [replace(d, matrix=zeroed(d.matrix, np.flatnonzero(chosen[at]))) for d, at in pairs]
    return replace(sample, designs=tuple(designs))


def _marked(prefix: str, part: Part, unwanted: Collection[str]) -> Part:
    aliasing = part.aliasing
    if aliasing is None:
        return part
    chosen = [prefix + aliasing.names[j] in unwanted for j in aliasing.dropped]
    return replace(part, aliasing=replace(aliasing, sizes=np.where(chosen, np.inf, aliasing.sizes)))


def _examined(k: int, part: Part, sample: Sample) -> tuple[Part, Design]:
    """A predictor without its aliased columns."""
    role = sample.family.predictors[k]
    if not part.names and k == SHAPE:
        return part, sample.designs[k]
    if not part.names:
        raise ValueError(f"The {role} design has no columns. Give it an intercept or a term.")
    design, rows, free = sample.designs[k], sample.informative(k), np.flatnonzero(~part.penalised)
    plain = (design.matrix if len(free) == len(part.names) else design.matrix[:, free])[rows]
    if not isinstance(rows, slice):  # The uninformative rows must be finite too.
        counted = sample.counted
        checks.check_columns(design.matrix[counted], part.names, role, sample.index[counted])
    if not checks.check_conditioning(
        plain, [part.names[j] for j in free], role, sample.index[rows]
    ):
        try:
            aliasing = find_aliasing(plain, free, part.names, part.terms)
        except NearlyCollinearError:
            what = (
                f"The {role} design is nearly collinear; centre the numeric covariates that "
                "interact with factors. A dense design"
            )
            check_memory(design.matrix.shape, what)
            designs = swapped(sample.designs, k, replace(design, matrix=dense(design.matrix)))
            return _examined(k, part, replace(sample, designs=designs))
        if aliasing is not None:
            if not len(aliasing.kept):
                raise ValueError(f"The {role} design is zero in every row. Give it an intercept.")
            design = aliasing.without_dropped(design)
            names = [part.names[j] for j in aliasing.kept]
            part = replace(part, names=names, terms=aliasing.kept_terms, aliasing=aliasing)
            plain = design.matrix[:, np.flatnonzero(~part.penalised)][rows]
        if not part.penalised.any():
            design = replace(design, factor=conditioning_factor(plain))
    has_constant = checks.spans_constant(plain)
    constant = float(dense(plain[:1])[0, 0]) if has_constant and len(part.names) == 1 else None
    return replace(part, has_constant=has_constant, constant=constant), design


def _report(
    aliasings: Mapping[int, Aliasing], allowed: Mapping[int, Array | bool], sample: Sample
) -> None:
    """Refuse the dropped columns that are not `allowed`, and give one warning for the others."""
    family, names = sample.family, []
    for part, aliasing in aliasings.items():
        refused = ~np.broadcast_to(allowed[part], len(aliasing.dropped))
        if refused.any():
            has_all_rows = isinstance(family.informative(sample.y, part), slice)
            where = "" if has_all_rows else f" among the {family.row_kinds[0]}"
            raise ValueError(
                f"The {family.predictors[part]} design has collinear columns{where}: "
                f"{aliasing.causes(refused)}. Remove one column of each such set, or pass "
                "collinear='drop' to have the last one dropped."
            )
        lost = aliasing.dropped[~aliasing.unwanted]
        names += [family.prefix(part) + aliasing.names[j] for j in lost]
    if names:
        warn(
            f"The data cannot determine {len(names)} coefficients, as happens with empty cells, "
            f"nested factors and collinear columns. They are dropped: {listing(names)}."
        )
