"""A model before it is fitted: its layout, its links and its rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

from statsmodels.genmod.families.links import Link

from .._caching import cached_property
from .._design.layout import Layout
from .._design.new_rows import NewRows
from .._design.partitioned.from_dask import Partitions
from .._design.partitioned.tasks import is_dask
from .._design.sample import Sample
from .._families.interface import Family
from .._families.link_choice import function_of
from .._features import Feature, refusal, require
from .._messages import Tick, UnavailableError, progress_bar, refuse_unknown
from .._numerics.likelihood import MEAN, SHAPE
from .._numerics.limits import LIMITS
from .._numerics.link_functions import LinkFunction, LogLink
from .._numerics.mixed.effects import RandomDesign
from .._numerics.problem import Predictor, Problem
from .._numerics.rows import NOT_IN_MEMORY, RowSource
from .._typing import Array, Summands


@dataclass(frozen=True)
class Specification:
    """A model with its data. `nobs` counts the rows, and `wnobs` sums their frequency weights.

    With sampling weights, `wnobs` counts the rows whose weight is positive.
    """

    layout: Layout
    links: tuple[Link, ...]
    stored: Sample | None
    nobs: int
    wnobs: float
    partitions: Partitions | None = None  # in place of `stored`; never saved

    @classmethod
    def of(cls, layout: Layout, sample: Sample, links: Sequence[Link]) -> Specification:
        if "exposure" in layout.extras and not isinstance(function_of(links[MEAN]), LogLink):
            raise ValueError("exposure needs the log link for the mean. With others, use offset=.")

        if layout.parts[SHAPE].blocks or any(k == SHAPE for k, _ in layout.random.values()):
            require(Feature.PENALISED_SHAPE, layout.family.cases)
        if layout.is_sampled and layout.groups:
            raise refusal(Feature.RANDOM_TERMS, "sampled")
        nobs = len(sample.y)
        wnobs = nobs if sample.case_weights is None else sample.total_count
        return cls(layout, tuple(links), sample, nobs, wnobs)

    @classmethod
    def of_partitions(
        cls, layout: Layout, partitions: Partitions, links: Sequence[Link]
    ) -> Specification:
        second_pass, links = partitions.second_pass, cls.of(layout, partitions.pilot, links).links
        return cls(layout, links, None, second_pass.n_rows, second_pass.nobs, partitions)

    def at_power_of(self, problem: Problem) -> Specification:
        """The model with the family of a solved `problem`, which has any estimated power."""
        if problem.family == self.layout.family or not self.layout.family.estimates_power:
            return self
        assert isinstance(problem.family, Family)
        return replace(self, layout=replace(self.layout, family=problem.family))

    @property
    def has_rows(self) -> bool:
        return self.stored is not None or self.partitions is not None

    @property
    def cases(self) -> list[str]:
        """The model's keys in the table of features."""
        holds = {
            "sampled": self.layout.is_sampled,
            "random": self.layout.random,
            "smooth": self.layout.smooths,
            "dask": self.partitions is not None,
            "beyond the pilot": self.partitions is not None
            and not self.partitions.rows.is_in_memory,
        }
        return [*self.layout.family.cases, *compress(holds, holds.values())]

    def require(self, feature: Feature) -> None:
        require(feature, self.cases)

    def progress(self, show: bool | None) -> AbstractContextManager[Tick]:
        """A progress bar that counts iterations, or on Dask passes over the data."""
        if self.partitions is None:
            return progress_bar(show, "iterations")
        return self.partitions.progress(show)

    @cached_property
    def link_functions(self) -> tuple[LinkFunction, ...]:
        return self.layout.family.link_functions(self.links)

    @property
    def sample(self) -> Sample:
        if self.partitions is not None:
            raise UnavailableError(NOT_IN_MEMORY)
        if self.stored is None:
            raise UnavailableError(
                "This needs the fitted rows, which remove_data() has removed. Pass new data "
                "where that is possible, or fit the model again."
            )
        return self.stored

    @property
    def rows_in_memory(self) -> Sample:
        """All rows, or on Dask the pilot sample, which has every level and all extreme values."""
        return self.sample if self.partitions is None else self.partitions.pilot

    def add_up(self, function: Callable[[Sample], Summands]) -> list[Any]:
        """What `function` gives for the fitted rows; on Dask, its sum over the partitions."""
        if self.partitions is None:
            return list(function(self.sample))
        return self.partitions.add_up(function)

    def check_arrays(self) -> None:
        """Refuse to use the fitted rows if they lie in arrays that the caller has changed."""
        if self.stored is not None and self.stored.borrowed is not None:
            self.stored.borrowed.check()

    @cached_property
    def all_rows(self) -> Problem:
        """Every row, in the coefficients' own coordinates."""
        rows = self.sample.rows if self.partitions is None else self.partitions.rows
        return self._over(rows, [None] * len(self.links))

    @cached_property
    def problem(self) -> Problem:
        """The problem of the rows with positive weight, in well-conditioned coordinates."""
        sample = self.rows_in_memory
        rows = sample.rows[sample.counted] if self.partitions is None else self.partitions.rows
        return self._over(rows, [design.factor for design in sample.designs])

    @property
    def random_designs(self) -> list[tuple[int, RandomDesign]]:
        """Each random term on the rows with positive weight, paired with its predictor."""
        designs, rows = enumerate(self.sample.designs), self.sample.counted
        return [(k, term.rows(rows)) for k, design in designs for term in design.random]

    def _over(self, rows: RowSource, factors: Sequence[Array | None]) -> Problem:
        predictors = tuple(map(Predictor, self.link_functions, factors))
        return Problem(rows, predictors, self.layout.family)

    def new_rows(
        self, exog: object = None, transform: bool = True, options: Mapping[str, Any] | None = None
    ) -> NewRows:
        """The rows that the arguments of a prediction describe; by default the fitted ones."""
        others = self.layout.family.arguments("exog")[1:]
        extras = dict(options or {})
        limits = [name for name in LIMITS if name in extras]
        if limits:
            raise TypeError(
                f"Predictions describe the whole distribution, and take no {limits[0]}. For the "
                "expected payment between a deductible and a limit, use expected_payment."
            )
        known = [n for n in self.layout.family.extras if n not in LIMITS]
        refuse_unknown(extras, [*known, *others, "exclude", "random_effects"])
        exclude = self.layout.excluded(extras.pop("exclude", None))
        groups = extras.pop("random_effects", "fitted")
        tables = [exog, *(extras.pop(name, None) for name in others)]
        if is_dask(exog):
            raise TypeError("This takes rows in memory. Use the lazy predict(), or map_partitions.")
        if any(table is not None for table in tables):
            return NewRows(self.layout, None, tables, extras, transform, exclude, groups)
        self.check_arrays()
        return NewRows(self.layout, self.sample, (), extras, transform, exclude, groups)
