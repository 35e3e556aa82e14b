# Times survival::pyears (13 bands) or msm (constant intensities, one run) on spells.
# Arguments: data file, package and repeats. Prints the seconds, then the rates by transition.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(arguments[2], character.only = TRUE))
spells <- read.csv(arguments[1])
spells$to_state[is.na(spells$to_state)] <- 0
pairs <- rbind(c(1, 2), c(1, 3), c(1, 4), c(2, 3), c(2, 4), c(3, 4))

in_bands <- function() {
  unlist(lapply(seq_len(nrow(pairs)), function(k) {
    stays <- spells[spells$from_state == pairs[k, 1], ]
    stays$band <- tcut(stays$start, c(0, seq(55, 110, 5), 200))
    table <- pyears(Surv(stop - start, to_state == pairs[k, 2]) ~ band, stays, scale = 1)
    table$event / table$pyears
  }))
}

constant <- function() {
  first <- spells[!duplicated(spells$id), ]
  seen <- data.frame(
    id = c(first$id, spells$id), time = c(first$start, spells$stop),
    state = c(first$from_state, ifelse(spells$to_state > 0, spells$to_state, spells$from_state))
  )
  seen <- seen[order(seen$id, seen$time), ]
  allowed <- matrix(0, 4, 4)
  allowed[pairs] <- 0.05
  fit <- msm(
    state ~ time, subject = id, data = seen, qmatrix = allowed, gen.inits = TRUE,
    exacttimes = TRUE, control = list(fnscale = nrow(seen))
  )
  qmatrix.msm(fit, ci = "none")[pairs]
}

job <- if (arguments[2] == "msm") constant else in_bands
seconds <- system.time(rates <- job())[["elapsed"]]
if (arguments[2] != "msm") {
  seconds <- replicate(as.integer(arguments[3]), system.time(job())[["elapsed"]])
}
cat("\n", sprintf("%.12g", c(median(seconds), rates)), "\n")
