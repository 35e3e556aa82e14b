# Times SemiCompRisksFreq from formula to standard errors, with its optional outputs off.
# Arguments: data file, repeats, hazard, and for splines the knots of h1, h2 and h3 with their
# bounds. Prints the median seconds, the log-likelihood, and the error of x in h1.
suppressMessages(library(SemiCompRisksFreq))
arguments <- commandArgs(trailingOnly = TRUE)
cohort <- read.csv(arguments[1])
knots <- if (length(arguments) > 3) lapply(strsplit(arguments[4:6], ","), as.numeric)

job <- function() {
  fit <- FreqID_HReg2(
    Formula::Formula(L | Y1 + d1 | Y2 + d2 ~ x | x | x), cohort,
    hazard = arguments[3], model = "semi-Markov", knots_list = knots,
    output_options = list(
      Finv = TRUE, fit_nf = FALSE, eb_frailties = FALSE, grad_mat = FALSE, cheese = FALSE,
      data = FALSE
    )
  )
  c(fit$logLike, sqrt(diag(fit$Finv))[length(fit$estimate) - 2])
}

result <- job()
seconds <- replicate(as.integer(arguments[2]), system.time(job())[["elapsed"]])
cat(sprintf("%.6f", c(median(seconds), result)), "\n")
