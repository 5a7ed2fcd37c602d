"""The influence of rows, with the plots that statsmodels' own object has."""

from __future__ import annotations

from ..._diagnostics.influence import Influence
from ..._plots import residual_plots as plots
from ..._typing import Axes, Figure


class GammaInfluence(Influence):
    __doc__ = Influence.__doc__

    def plot_influence(self, *, labels: int = 5, ax: Axes | None = None) -> Figure:
        """Residuals against leverage: see :func:`.diagnostics.plot_influence`."""
        return plots.plot_influence(self._fit, self, labels, ax)

    def plot_index(
        self,
        y_var: str = "cooks",
        threshold: float | None = None,
        title: str | None = None,
        ax: Axes | None = None,
        idx: int | None = None,
    ) -> Figure:
        """One measure against the row's position.

        Parameters
        ----------
        y_var : {"cooks", "hat", "resid_studentized", "dfbeta"}
            The measure. "dfbeta" is that of the coefficient at position `idx`.
        threshold : float, optional
            Rows beyond it are named, up to 20 of them. By default the five largest are.
        title : str, optional
            The title.
        ax : Axes, optional
            Where to draw.

        Examples
        --------
        >>> influence = gammareg("foodexp ~ np.log(income)", engel).fit().get_influence()
        >>> influence.plot_index().axes[0].get_ylabel()
        "Cook's distance"
        """
        return plots.plot_index(self._fit, self, y_var, idx, threshold, title, ax)
