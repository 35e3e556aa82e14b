# Times LongitSemiComp from the times to standard errors.
# Arguments: data file, terms and repeats. Prints the median seconds and the penalised objective.
suppressMessages(library(LongitSemiComp))
arguments <- commandArgs(trailingOnly = TRUE)
cohort <- read.csv(arguments[1])
terms <- as.formula(paste("~", arguments[2]))
edges <- seq(0, 30, 2.5)

job <- function() {
  panel <- with(cohort, TimesToLongit(
    Y1, Y2, d1, d2, edges, HandleCens = "NN", TruncData = TRUE, TruncTime = L, HandleTrunc = "NN"
  ))
  LongitSC(
    panel, edges[-1], formula.NT = terms, formula.T = terms, formula.OR = terms,
    formula.inter = terms, data = cohort, knots = 6, lambda = 1
  )
}

fit <- job()
seconds <- replicate(as.integer(arguments[3]), system.time(job())[["elapsed"]])
cat("\n", sprintf("%.6f", c(median(seconds), fit$penal.lik)), "\n")
