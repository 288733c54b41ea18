# Writes pooled.json: pooled means and contrasts from emmeans with mice, and Type III tests from
# car::Anova, all on fits by geepack. The imputed values are written too, for gee3 to fit.
# Run from the repository's root: Rscript tests/reporting/pooled.R

suppressMessages({library(geepack); library(emmeans); library(mice); library(jsonlite)})

read <- function(name) read.csv(file.path("gee3", "datasets", paste0(name, ".csv")))
tight <- geese.control(epsilon = 1e-12, maxit = 200)

# Some counts are removed at random, and imputed from the patient's other visits.
set.seed(1)
epilepsy <- read("epilepsy")
lost <- which(runif(nrow(epilepsy)) < 0.2)
counts <- matrix(replace(epilepsy$seizures, lost, NA), ncol = 4, byrow = TRUE)
patients <- epilepsy[epilepsy$visit == 1, ]
wide <- data.frame(counts, log_base = patients$log_base, active = patients$treatment != "placebo")
imputed <- mice(wide, m = 5, printFlag = FALSE)
filled <- lapply(1:5, function(k) c(t(complete(imputed, k)[1:4]))[lost])

fits <- as.mira(lapply(filled, function(values) {
  geeglm(
    seizures ~ treatment * factor(visit) + log_base,
    id = patient, data = transform(epilepsy, seizures = replace(seizures, lost, values)),
    family = poisson, corstr = "exchangeable", control = tight
  )
}))

# emmeans pools the coefficients of the fits, and mice gives each contrast Barnard and Rubin's degrees
# of freedom. Those of complete data are the clusters less the coefficients.
df_complete <- nrow(patients) - length(coef(fits$analyses[[1]]))
grid <- function(...) {
  found <- suppressMessages(emmeans(fits, ..., data = epilepsy, vcov.method = "vbeta"))
  found@dffun <- function(k, dfargs) {
    estimates <- sapply(fits$analyses, function(fit) sum(k * coef(fit)))
    variances <- sapply(fits$analyses, function(fit) k %*% vcov(fit) %*% k)
    pool.scalar(estimates, variances, n = df_complete + 1, k = 1)$df
  }
  found
}
rows <- function(grid, ...) {
  intervals <- summary(grid, infer = c(TRUE, FALSE), ...)
  last <- ncol(intervals)
  list(
    estimate = intervals[[last - 4]], df = intervals$df,
    conf_low = intervals[[last - 1]], conf_high = intervals[[last]],
    pvalue = summary(grid, infer = c(FALSE, TRUE), ...)$p.value
  )
}
cells <- grid(c("visit", "treatment"))
visits <- grid("visit")

# mice pools each fit's own estimate of a difference between two means, on the response's scale.
each <- sapply(fits$analyses, function(fit) {
  own <- suppressMessages(emmeans(fit, "treatment", data = epilepsy, vcov.method = "vbeta"))
  unlist(summary(contrast(regrid(own), "pairwise"))[c("estimate", "SE")])
})
difference <- pool.scalar(each[1, ], each[2, ]^2, n = df_complete + 1, k = 1)

# Some rows are left out, so that the design is unbalanced.
pigs <- subset(read("pigs"), pig %% 5 != 0 & !(copper == 35 & pig %% 3 == 0))
options(contrasts = c("contr.sum", "contr.poly"))
growth <- geeglm(
  weight ~ factor(copper) * factor(vitamin_e) + factor(copper) * week,
  id = pig, data = pigs, corstr = "exchangeable", control = tight
)
type3 <- car:::Anova.default(growth, type = 3, test.statistic = "Chisq", vcov. = vcov(growth))[-1, ]

packages <- c("geepack", "emmeans", "mice", "car")
values <- list(
  versions = c(
    list(R = as.character(getRversion())),
    sapply(packages, function(name) as.character(packageVersion(name)), simplify = FALSE)
  ),
  lost = lost - 1, filled = filled,
  means = rows(cells, type = "response")[1:4],
  contrasts = list(
    by_visit = rows(contrast(cells, "pairwise", by = "visit"), type = "response"),
    tukey = rows(contrast(visits, "pairwise")),
    fdr = rows(contrast(visits, "pairwise"), adjust = "fdr")
  ),
  difference = list(estimate = difference$qbar, std_error = sqrt(difference$t), df = difference$df),
  type3 = list(statistic = type3$Chisq, df = type3$Df)
)
write_json(values, "tests/reporting/pooled.json", digits = 12, auto_unbox = TRUE, pretty = TRUE)
