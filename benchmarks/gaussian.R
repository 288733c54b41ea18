# Times nlme's gls for gaussian.py. Prints elapsed and CPU seconds, then the estimates as gee3 has them.
library(nlme)
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1])
correlation <- if (arguments[2] == "ar1") corAR1(form = ~ t | id) else corCompSymm(form = ~ 1 | id)
times <- replicate(3, system.time(
  fit <<- gls(y ~ x1 + x2, rows, correlation, varExp(form = ~x1), method = "ML")
))
natural <- function(part) coef(fit$modelStruct[[part]], unconstrained = FALSE)
estimates <- c(coef(fit), 2 * log(fit$sigma), 2 * natural("varStruct"), natural("corStruct"))
cat(min(times["elapsed", ]), min(colSums(times[1:2, ])), format(estimates, digits = 15))
