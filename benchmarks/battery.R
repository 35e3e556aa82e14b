# Fits SemiCompRisksFreq's Weibull model with gamma frailty to each case in a file.
# Prints each log-likelihood, or NaN where the fit failed.
suppressMessages(library(SemiCompRisksFreq))
cases <- read.csv(commandArgs(trailingOnly = TRUE)[1])

one <- function(cohort) {
  formula <- if (any(cohort$L > 0)) {
    L | Y1 + d1 | Y2 + d2 ~ x + z | x + z | x + z
  } else {
    Y1 + d1 | Y2 + d2 ~ x + z | x + z | x + z
  }
  fit <- FreqID_HReg2(
    Formula::Formula(formula), cohort,
    hazard = "weibull", model = if (cohort$markov[1]) "Markov" else "semi-Markov"
  )
  if (length(fit$logLike) == 1 && is.finite(fit$logLike)) fit$logLike else NaN
}

values <- sapply(split(cases, cases$case), function(cohort) {
  tryCatch(suppressWarnings(one(cohort)), error = function(error) NaN)
})
cat("\n", sprintf("%.6f", values), "\n")
