# Times flexsurv's excess hazard or relsurv's net survival, and prints the seconds and the numbers.
suppressMessages(library(survival))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
if (arguments[2] == "excess") {
  suppressMessages(library(flexsurv))
  used <- system.time(
    fit <- flexsurvreg(Surv(time, death) ~ male + age10, data = data, bhazard = rate, dist = "weibullPH")
  )
  numbers <- coef(fit)[c("male", "age10")]
} else {
  suppressMessages(library(relsurv))
  year <- 365.241
  data$days <- data$time * year
  data$age_in_days <- data$age * year
  data$date <- as.Date("1970-01-01") + round((data$year - 1970) * year)
  data$gender <- ifelse(data$male == 1, "male", "female")
  used <- system.time(
    curve <- rs.surv(
      Surv(days, death) ~ 1, data, ratetable = survexp.us, method = "pohar-perme",
      rmap = list(age = age_in_days, sex = gender, year = date)
    )
  )
  numbers <- summary(curve, times = as.numeric(arguments[-(1:2)]) * year)$surv
}
cat("\n", used[["user.self"]] + used[["sys.self"]], format(numbers, digits = 10), "\n")
