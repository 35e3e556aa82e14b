# Fits each case in a file with one peer, at its default settings.
# Arguments: data file and package. Prints what each fit reached, or NaN unless it converged.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(arguments[2], character.only = TRUE))
cases <- read.csv(arguments[1])

fitters <- list(
  SemiCompRisksFreq = function(cohort) {
    formula <- if (any(cohort$L > 0)) {
      L | Y1 + d1 | Y2 + d2 ~ x + z | x + z | x + z
    } else {
      Y1 + d1 | Y2 + d2 ~ x + z | x + z | x + z
    }
    fit <- FreqID_HReg2(
      Formula::Formula(formula), cohort, hazard = "weibull", frailty = cohort$frailty[1] == 1,
      model = if (cohort$markov[1]) "Markov" else "semi-Markov"
    )
    details <- unlist(fit$optim_details)  # without frailty, one set for each transition
    if (all(details[names(details) == "convergence"] == 0)) fit$logLike else NaN
  },
  SmoothHazard = function(cohort) {
    Hist <- prodlim::Hist
    cohort$r <- ifelse(cohort$d1 == 1, cohort$first_ill, cohort$last_healthy)
    fit <- idm(
      formula01 = Hist(time = list(last_healthy, r), event = d1, entry = L) ~ x + z,
      formula02 = Hist(time = Y2, event = d2, entry = L) ~ x + z,
      formula12 = ~ x + z, data = cohort, method = "Weib", conf.int = FALSE
    )
    if (tail(fit$converged, 1) == 1) fit$loglik[2] else NaN
  },
  LongitSemiComp = function(cohort) {
    edges <- seq(cohort$origin[1], max(cohort$Y2), length.out = 7)
    panel <- with(cohort, TimesToLongit(
      Y1, Y2, d1, d2, edges, HandleCens = "NN", TruncData = TRUE, TruncTime = L, HandleTrunc = "NN"
    ))
    terms <- ~ x + z
    if (!cohort$spline[1]) {
      fit <- LongitSCparam(panel, edges[-1], terms, terms, terms, data = cohort)
      return(if (fit$optim.conv == 0) fit$lik else NaN)
    }
    fit <- LongitSC(
      panel, edges[-1], terms, terms, terms, data = cohort, knots = 5, lambda = cohort$penalty[1]
    )
    if (fit$optim.conv == 0) fit$penal.lik else NaN
  }
)

values <- sapply(split(cases, cases$case), function(cohort) {
  value <- tryCatch(suppressWarnings(fitters[[arguments[2]]](cohort)), error = function(error) NaN)
  if (length(value) == 1 && is.finite(value)) value else NaN
})
cat("\n", sprintf("%.6f", values), "\n")
