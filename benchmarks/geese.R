# Times geepack's geese, with its default control, on one workload. benchmarks/speed.py runs it.
# Arguments: workload, formula, input CSV, output CSV, clock, seconds to use, least number of runs.

library(geepack)
arguments <- commandArgs(trailingOnly = TRUE)
workload <- arguments[1]
formula <- as.formula(arguments[2])
data <- read.csv(arguments[3])
clock <- function() {
  if (arguments[5] == "cpu") sum(proc.time()[1:2]) else as.numeric(Sys.time())
}

# geese needs the design of the pairs ready made. That work is not charged to it.
if (workload != "many") {
  lags <- unlist(lapply(split(data$t, data$id), function(t) c(dist(t))), use.names = FALSE)
  zcor <- if (workload == "irregular") cbind(1, lags) else 1 * outer(lags, 1:max(lags), "==")
}

fit_once <- function() {
  if (workload == "many") {
    return(geese(formula, id = id, data = data, family = binomial, sca.link = "log",
                 corstr = "exchangeable"))
  }
  geese(formula, sformula = ~ x1 + x2, id = id, data = data, sca.link = "log",
        corstr = "userdefined", zcor = zcor,
        cor.link = if (workload == "irregular") "fisherz" else "identity")
}

times <- c()
while (length(times) < as.numeric(arguments[7]) || sum(times) < as.numeric(arguments[6])) {
  start <- clock()
  fit <- fit_once()
  times <- c(times, clock() - start)
}
stopifnot(fit$error == 0)
write.csv(data.frame(estimate = c(fit$beta, fit$gamma, fit$alpha), seconds = min(times)),
          arguments[4], row.names = FALSE)
