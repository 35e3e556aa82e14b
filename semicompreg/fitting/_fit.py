"""A fitted model, as the tests, tables and predictions see it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr

from semicompreg._compatibility import Feature, check_together, in_use
from semicompreg._util._exceptions import check_alpha
from semicompreg._util._machine import blockwise
from semicompreg._util._reference import Reference
from semicompreg._util._types import ArrayLike, Floats, Mask
from semicompreg.data.samples._units import Units
from semicompreg.fitting._covariance import Covariance
from semicompreg.fitting._estimate import Estimate
from semicompreg.fitting._rubin import Between
from semicompreg.fitting._specification import Specification
from semicompreg.likelihood._blocks import SUBJECT, THETA
from semicompreg.likelihood._equation import Equation


@dataclass(frozen=True)
class Fit:
    spec: Specification[Equation]
    estimate: Estimate
    covariance: Covariance
    use_t: bool
    #: Whether what was maximised has a penalty that does not stand for a prior.
    penalised: bool = False
    #: For the fits to several imputations, once they are pooled.
    between: Between | None = None

    @property
    def names(self) -> list[str]:
        return self.spec.coordinates.names

    @property
    def clustered(self) -> bool:
        return self.covariance.kind == "cluster"

    def check_allows(self, call: Feature) -> None:
        of_fit = in_use({Feature.PENALTY: self.penalised, Feature.CLUSTERS: self.clustered})
        check_together({call, *self.spec.features, *of_fit})

    @property
    def df(self) -> float:
        """The degrees of freedom of Student's t."""
        return self.covariance.df or self.spec.nobs - len(self.names)

    @property
    def reference(self) -> Reference:
        few = self.covariance.few if self.covariance.is_jackknife else None
        return Reference(self.df, few) if self.use_t else Reference()

    def reference_of(self, rows: Floats) -> Reference:
        """The distribution of the Wald statistic of each of these combinations of parameters."""
        if self.between is None:
            return self.reference
        return Reference(self.between.df(self.between.shares(rows, self.covariance.matrix)))

    def jointly(self, rows: Floats) -> tuple[Floats, Reference]:
        """The covariance and the distribution for testing these combinations together."""
        covariance = self.covariance_of(rows)
        if self.between is None:
            return covariance, self.reference
        steadier, df = self.between.jointly(rows, self.covariance.matrix)
        covariance = np.where(np.abs(covariance) > 0, steadier, covariance)
        return covariance, self.reference._replace(df=df)

    @property
    def missing_information(self) -> Floats:
        assert self.between is not None
        shares = self.between.shares(np.eye(len(self.names)), self.covariance.matrix)
        return self.between.missing_information(shares)

    @property
    def units(self) -> Units:
        """The sample's rows, as the fit's errors take them."""
        units = Units.of_rows(self.spec.rows, self.covariance.clusters)
        robust = units.robust or self.covariance.kind != "nonrobust"
        return units._replace(
            robust=robust,
            correction=self.covariance.correction,
            reference=self.reference,
            jackknife=self.covariance.few is not None,
        )

    @property
    def score_units(self) -> Units:
        """The rows as a score test takes them. A shared frailty alone needs no robust test."""
        robust = self.covariance.kind != "nonrobust" or self.spec.is_pseudo_likelihood
        if self.covariance.few and not robust:
            return self.units._replace(robust=False, reference=Reference())
        return self.units._replace(robust=robust)

    @property
    def at_boundary(self) -> list[str]:
        return [name for name in self.names if name in self.estimate.limits] + self.estimate.binding

    @property
    def undetermined(self) -> list[str]:
        """The parameters for which any value does as well."""
        return [name for name, limit in self.estimate.limits.items() if np.isnan(limit)]

    @property
    def n_parameters(self) -> float:
        return len(self.names) - len(self.undetermined) - self.estimate.shrinkage

    def information_criterion(self, cost: float) -> float:
        return float(-2 * self.estimate.llf + cost * self.n_parameters)

    @property
    def theta(self) -> float:
        return float(np.exp(self.limits[THETA])) if "log_theta" in self.names else 0.0

    @property
    def largest_variance(self) -> float:
        """The larger variance, where subjects have a frailty beside their group's."""
        if SUBJECT not in self.names:
            return self.theta
        return max(self.theta, float(np.exp(self.limits[self.names.index(SUBJECT)])))

    @property
    def limits(self) -> list[float]:
        """The estimates, with each that is on a boundary at its limit."""
        return self.estimate.at_limits(self.names)

    def is_fixed(self, name: str) -> bool:
        """Whether the user's constraints fix this parameter."""
        if not self.spec.constraints or name not in self.names:
            return False
        rows = self.spec.constraints.rows
        return bool(np.linalg.matrix_rank(np.vstack([rows, self.picking([name])])) == len(rows))

    def picking(self, names: Sequence[str]) -> Floats:
        """Rows that pick out these parameters."""
        return np.eye(len(self.names))[[self.names.index(name) for name in names]]

    @property
    def lost(self) -> Mask:
        """Which parameters are on a boundary."""
        return np.array([name in self.estimate.limits for name in self.names], dtype=bool)

    @property
    def without_errors(self) -> Mask:
        """Which parameters are on a boundary, or have an error that would mislead."""
        if self.estimate.draws is not None:
            return self.lost
        unanchored = [name for t in self.spec.transitions for name in t.unanchored_names]
        return self.lost | np.isin(self.names, unanchored)

    def labelled(self, matrix: Floats) -> pd.DataFrame:
        """A covariance of the parameters, with NaN for those on a boundary."""
        masked = np.where(self.lost | self.lost[:, None], np.nan, matrix)
        return pd.DataFrame(masked, index=self.names, columns=self.names)

    def in_order(self, cov_p: ArrayLike) -> Floats:
        if isinstance(cov_p, pd.DataFrame) and cov_p.index.inferred_type == "string":
            cov_p = cov_p.loc[self.names, self.names]
        return np.asarray(cov_p, dtype=float)

    @blockwise()
    def covariance_of(
        self, rows: Floats, other: Floats | None = None, cov_p: ArrayLike | None = None
    ) -> Floats:
        """The covariance of combinations of the parameters; NaN for those not estimable."""
        other = rows if other is None else other
        if cov_p is None:
            matrix = self.covariance.matrix
            lost = [~self.estimate.estimable(side) for side in (rows, other)]
        else:
            matrix = self.in_order(cov_p)
            unknown = np.isnan(np.diag(matrix))
            matrix = np.where(unknown | unknown[:, None], 0.0, matrix)
            lost = [np.abs(side) @ unknown > 0 for side in (rows, other)]
        covariance = rows @ matrix @ other.T
        if self.spec.constraints:
            # What the constraints fix has a variance of 0, and not of rounding.
            sizes = [np.abs(side) @ np.sqrt(np.diag(matrix)) for side in (rows, other)]
            covariance = np.where(np.abs(covariance) > 1e-13 * np.outer(*sizes), covariance, 0.0)
        return np.where(lost[0][:, None] | lost[1], np.nan, covariance)

    def combinations(self, rows: Floats) -> tuple[Floats, Floats]:
        """Combinations of the parameters and their errors. One on a boundary is its limit."""
        estimate = self.estimate
        value = rows @ np.where(np.isfinite(self.limits), self.limits, estimate.params)
        limits = np.array([estimate.limits.get(name, 0.0) for name in self.names])
        with np.errstate(all="ignore"):
            limit = np.where(rows != 0, rows * limits, 0.0).sum(axis=1)
            error = np.sqrt(np.einsum("ij,ij->i", rows @ self.covariance.matrix, rows))
        limit = np.where(np.isinf(limit), limit, np.nan)
        error = np.where(estimate.estimable(rows), error, np.nan)
        return np.where(estimate.is_finite(rows), value, limit), error

    def quantiles(self, rows: Floats, alpha: float) -> Floats:
        """The median and the two limits of these combinations, over the posterior's draws."""
        assert self.estimate.draws is not None
        return np.quantile(rows @ self.estimate.draws.T, [0.5, alpha / 2, 1 - alpha / 2], axis=1)

    @property
    def positive(self) -> pd.Series:
        """For a Bayesian fit, the probability that each parameter is above 0."""
        if self.estimate.draws is not None:
            return pd.Series((self.estimate.draws > 0).mean(axis=0), self.names)
        return pd.Series(ndtr(self.table(0.05).statistic.to_numpy()), self.names)

    def table(self, alpha: float) -> pd.DataFrame:
        """Each parameter's estimate, Wald test and interval. One on a boundary shows its limit."""
        check_alpha(alpha)
        params = self.estimate.params
        errors = np.sqrt(np.where(self.without_errors, np.nan, np.diag(self.covariance.matrix)))
        reference = self.reference_of(np.eye(len(params)))
        margin = reference.critical(alpha) * errors
        with np.errstate(all="ignore"):
            statistic = params / np.where(errors > 0, errors, np.nan)  # it is 0 where one is fixed
        if self.estimate.draws is None:
            lower, upper = params - margin, params + margin
        else:
            _, lower, upper = self.quantiles(np.eye(len(params)), alpha)
        columns = {
            "estimate": self.limits,
            "se": errors,
            "statistic": statistic,
            "pvalue": reference.pvalue(statistic),
            "ci_lower": lower,
            "ci_upper": upper,
        }
        return pd.DataFrame(columns, index=self.names)

    def frailty_parameters(
        self, alpha: float, profiles: Sequence[tuple[str, float, float]] = ()
    ) -> dict[str, Floats]:
        """Each loading, or the subjects' theta, with its two limits: Wald's, or those given."""
        names = [parameter.name for parameter in self.spec.coordinates.frailty_parameters]
        table = self.table(alpha)
        for name, lower, upper in profiles:
            table.loc[name, ["ci_lower", "ci_upper"]] = lower, upper
        rows = table.loc[names, ["estimate", "ci_lower", "ci_upper"]].to_numpy()
        with np.errstate(over="ignore"):
            if SUBJECT in names:
                return {"theta of subjects": np.exp(rows[0])}
        return dict(zip(names, rows, strict=True))

    def ratios(self, alpha: float, name: str) -> pd.DataFrame:
        """exp(coefficient) in a column of this name, with its interval and p-value."""
        names = [ratio for transition in self.spec.transitions for ratio in transition.ratio_names]
        table = self.table(alpha).loc[names]
        with np.errstate(over="ignore"):
            ratios = np.exp(table[["estimate", "ci_lower", "ci_upper"]])
        return ratios.rename(columns={"estimate": name}).assign(pvalue=table["pvalue"])
