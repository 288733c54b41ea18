# Prints geepack's side of each difference in docs/migrating-from-geepack.md.
# Run from the root of the repository: Rscript docs/examples/geepack_differences.R

library(geepack)
study <- function(name) read.csv(file.path("gee3", "datasets", paste0(name, ".csv")))
epilepsy <- study("epilepsy")
wheeze <- study("wheeze")
pigs <- study("pigs")
show <- function(what, ...) cat(what, ":", format(c(...), digits = 4), "\n")
counts <- seizures ~ treatment + log_base

fit <- geese(wheeze ~ age + mother_smokes, id = child, data = wheeze, family = binomial,
             corstr = "exchangeable", epsilon = 1e-10, fij = TRUE)
show("Standard error of the scale: sandwich, refits", sqrt(c(fit$vgamma, fit$vgamma.fij)))
show("Standard error of the correlation: sandwich, refits", sqrt(c(fit$valpha, fit$valpha.fij)))

fit <- geese(counts, id = patient, data = epilepsy, family = poisson, scale.fix = TRUE,
             scale.value = 7)
show("Scale under scale.value = 7", fit$gamma)

clusters <- function(data) {
  length(suppressWarnings(geese(counts, id = patient, data = data, family = poisson))$clusz)
}
show("Clusters when rows are sorted by visit", clusters(epilepsy[order(epilepsy$visit), ]))
show("Clusters when ids are text", clusters(transform(epilepsy, patient = paste0("p", patient))))

shares <- cbind(seizures, baseline) ~ treatment
show("Treatment effect for cbind: unweighted, weighted",
     coef(geeglm(shares, binomial, epilepsy, id = patient))[2],
     coef(geeglm(shares, binomial, epilepsy, weights = age, id = patient))[2])

fit <- geeglm(weight ~ week, Gamma("log"), pigs, id = pig)
show("Gamma quasi-likelihood: QIC(), by its formula",
     QIC(fit)["Quasi Lik"], sum(-pigs$weight / fitted(fit) - log(fitted(fit))))

show("X2 of the last term: san.se, jack",
     anova(geeglm(counts, poisson, epilepsy, id = patient))$X2[2],
     anova(geeglm(counts, poisson, epilepsy, id = patient, std.err = "jack"))$X2[2])

show("Rows of genZcor for 6 pairs", nrow(genZcor(c(3, 3), c(1, 2, 3, 1, 2, 4), 4)))

fit <- geese(weight ~ week + start_weight, ~ week, id = pig, data = pigs, sca.link = "log",
             cor.link = "fisherz", corstr = "userdefined", epsilon = 1e-10, maxit = 500,
             zcor = cbind(1, unlist(tapply(pigs$week, pigs$pig, dist))))
show("Weekly gain at the root that geese finds", fit$beta[2])

respdis <- study("respdis")
respdis$status <- ordered(respdis$status, c("poor", "good", "excellent"))
show("Ordinal treatment effect: ordgee, polr",
     ordgee(status ~ active, id = patient, data = respdis)$beta[3],
     coef(MASS::polr(status ~ active, respdis)))
wheeze <- study("wheeze")
two <- ordered(wheeze) ~ age + mother_smokes
cat("Log odds ratio :", ordgee(two, id = child, data = wheeze, corstr = "exchangeable")$alpha, "\n")
show("ordgee's coefficient without and with an offset",
     ordgee(two, id = child, data = wheeze)$beta[3],
     ordgee(update(two, ~ . + offset(0.5 * mother_smokes)), id = child, data = wheeze)$beta[3])
wheeze$w <- 1 + 3 * (wheeze$child %% 2)
show("Its standard error under weights",
     sqrt(ordgee(two, id = child, data = wheeze, weights = w)$vbeta[3, 3]))
