# Runs SemiCompRisks' Weibull sampler with gamma frailty, under the priors of its documentation.
# Arguments: data file, iterations, and a file for the draws. Prints the seconds.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(SemiCompRisks))
trial <- read.csv(arguments[1])
set.seed(1)
form <- Formula::Formula(Y1 + d1 | Y2 + d2 ~ lev5fu + node4 | lev5fu + node4 | lev5fu + node4)
model <- c("semi-Markov", "Weibull")
weibull <- c(rep(list(c(0.5, 0.01)), 3), rep(list(c(0.5, 0.05)), 3))
names(weibull) <- c(paste0("WB.ab", 1:3), paste0("WB.cd", 1:3))
settings <- list(
  run = list(numReps = as.integer(arguments[2]), thin = 10, burninPerc = 0.2),
  storage = list(nGam_save = 0, storeV = rep(FALSE, 3)),
  tuning = list(mhProp_theta_var = 0.05, mhProp_Vg_var = rep(0.05, 3), mhProp_alphag_var = rep(0.01, 3))
)
start <- initiate.startValues_HReg(form, trial, model = model, nChain = 1)
seconds <- system.time(fit <- BayesID_HReg(
  form, trial, model = model, hyperParams = list(theta = c(0.5, 0.05), WB = weibull),
  startValues = start, mcmcParams = settings, path = tempdir()
))[["elapsed"]]
chain <- fit$chain1
each <- lapply(1:3, function(k) {
  part <- function(name) chain[[paste0(name, k, ".p")]]
  cbind(log(part("kappa")), log(part("alpha")), part("beta"))
})
write.csv(cbind(do.call(cbind, each), log(chain$theta.p)), arguments[3], row.names = FALSE)
cat("\n", seconds, "\n")
