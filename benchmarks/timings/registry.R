# Prints the number of rows, the seconds for tmerge and for survfit, and the last estimate.
library(survival)
paths <- commandArgs(trailingOnly = TRUE)
people <- read.csv(paths[1])
events <- read.csv(paths[2])
of <- function(kind) events[events$event == kind, ]

building <- system.time({
  rows <- tmerge(people[c("id", "end")], people, id = id, died = event(end, dead))
  rows <- tmerge(rows, of("diabetes"), id = id, ill = tdc(time), onset = event(time))
  rows <- tmerge(rows, of("hypertension"), id = id, hypertension = tdc(time))
  rows <- tmerge(rows, of("infarct"), id = id, infarcts = cumtdc(time))
})[["elapsed"]]

rows$from <- factor(rows$ill, 0:2, c("healthy", "diabetes", "dead"))
rows$to <- factor(rows$onset + 2 * rows$died, 0:2, c("none", "diabetes", "dead"))
estimating <- system.time(
  curves <- survfit(Surv(tstart, tstop, to) ~ 1, rows, id = id, istate = from)
)[["elapsed"]]
cat(nrow(rows), building, estimating, tail(curves$pstate[, 1], 1), "\n")
