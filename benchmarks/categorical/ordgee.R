# Times geepack's ordgee, with its default control. speed.py runs it, and reads the last line.
# Arguments: formula's right side, input CSV, clock.

library(geepack)
arguments <- commandArgs(trailingOnly = TRUE)
formula <- as.formula(paste("ordered(y) ~", arguments[1]))
data <- read.csv(arguments[2])
clock <- function() {
  if (arguments[3] == "cpu") sum(proc.time()[1:2]) else as.numeric(Sys.time())
}

times <- c()
for (run in 1:3) {
  start <- clock()
  fit <- ordgee(formula, id = id, data = data, corstr = "exchangeable")
  times <- c(times, clock() - start)
}
stopifnot(fit$error == 0)
cat(min(times), fit$beta, "\n")
