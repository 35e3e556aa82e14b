"""Events that recur until death, with a frailty that the two share."""
