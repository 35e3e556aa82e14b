"""The results' inference that rests on other fits: likelihood ratios and profiles."""

import numpy as np
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from semicompreg._exceptions import check_alpha, suggest, warn
from semicompreg.inference._likelihood_ratio import LikelihoodRatioTest, likelihood_ratio
from semicompreg.inference._profile import Profile
from semicompreg.results._core import CoreResults


class Refitting(CoreResults):
    def _check_likelihood(self, what: str) -> None:
        if self.model._weighted:
            raise ValueError(
                f"{what} is not valid with sampling weights, which make the likelihood a "
                "pseudo-likelihood. Use Wald tests or the bootstrap; for counts of identical "
                "subjects, use freq_weights=."
            )
        if not self.converged:
            raise ValueError(f"{what} needs fits that converged.")
        if self.cov_type == "cluster":
            warn(f"{what} takes subjects as independent, and ignores clusters.", InvalidTestWarning)

    def compare_lr_test(self, restricted: "Refitting") -> LikelihoodRatioTest:
        """Test a smaller model, fitted to the same rows, against this one.

        Where the smaller model also drops the frailty, theta = 0 is on a boundary, and the
        reference law is an equal mixture of chi-square on ``df - 1`` and on ``df``.

        Returns
        -------
        LikelihoodRatioTest
            The tuple (statistic, pvalue, df).

        Raises
        ------
        ValueError
            If the models are not nested or were fitted to different data.
        """
        if not isinstance(restricted, CoreResults) or restricted._kind != self._kind:
            raise TypeError(f"restricted must be another {type(self).__name__}.")
        self._check_likelihood("The likelihood-ratio test")
        if not restricted.converged:
            raise ValueError("The likelihood-ratio test needs fits that converged.")
        if self.model._fingerprint != restricted.model._fingerprint:
            raise ValueError(
                f"The fits use different data: rows ({self.nobs:,} and {restricted.nobs:,}), "
                "times, events or weights. If a covariate has gaps, drop those rows from both."
            )
        df = self.df_modelwc - restricted.df_modelwc
        if df <= 0:
            raise ValueError(
                "The restricted model must have fewer parameters. Call full.compare_lr_test("
                "restricted), and compare models that are not nested by their aic."
            )
        reason = self.model._why_not_nested(restricted.model)
        if reason:
            raise ValueError(f"The models are not nested: {reason}. Compare their aic instead.")
        gain = self.llf - restricted.llf
        if gain < -1e-4:
            raise ValueError(
                f"The restricted model fits better, by {-gain:.3g}, so this fit is not at its "
                "highest maximum. Refit it with start_params from the restricted fit."
            )
        return likelihood_ratio(gain, df, self.model.frailty != restricted.model.frailty)

    def test_frailty(self) -> LikelihoodRatioTest:
        """The likelihood-ratio test of theta = 0.

        The reference law is an equal mixture of 0 and chi-square(1), so the p-value is half the
        usual one, and is 1 where the estimate is 0.

        Returns
        -------
        LikelihoodRatioTest
            The tuple (statistic, pvalue, df).
        """
        if self._estimate.null_llf is None:
            raise ValueError("This model has no frailty to test. Fit it with frailty='gamma'.")
        self._check_likelihood("The test of frailty")
        if np.isnan(self._estimate.null_llf):
            raise ValueError("The fit without frailty did not converge. Raise maxiter.")
        df = 1 + ("log_frailty_mean" in self._names)
        return likelihood_ratio(self.llf - self._estimate.null_llf, df, tests_frailty=True)

    def _frailty_test(self) -> LikelihoodRatioTest | None:
        """For tables: the test, where it is valid."""
        valid = self.converged and not self.model._weighted and self.cov_type != "cluster"
        known = self._estimate.null_llf is not None and np.isfinite(self._estimate.null_llf)
        return self.test_frailty() if valid and known else None

    def _profile(self, name: str) -> Profile:
        if name == "log_theta" and name not in self._names:
            raise ValueError("This model has no frailty, so name another parameter.")
        if name not in self._names:
            raise ValueError(f"There is no parameter {name!r}.{suggest(str(name), self._names)}")
        self._check_likelihood("A profile likelihood")
        return Profile(self.model._problem, self._estimate, name)

    def profile_conf_int(self, name: str, alpha: float = 0.05) -> tuple[float, float]:
        """The values of one parameter that a likelihood-ratio test would not reject.

        Unlike the Wald interval it follows a skewed likelihood, and it gives the finite limit of
        a parameter on a boundary.

        Parameters
        ----------
        name : str
            A name in ``params``, or ``"theta"`` for the frailty variance on its own scale.
        alpha : float
            One minus the coverage.

        Returns
        -------
        (lower, upper)
            A limit that the likelihood never reaches is infinite, or 0 for ``"theta"``.
        """
        check_alpha(alpha)
        if name != "theta":
            return self._profile(name).interval(alpha)
        lower, upper = np.exp(self._profile("log_theta").interval(alpha))
        return float(lower), float(upper)
