# Freezes geepack's numbers in reference.json, for the tests beside it.
# Run from the root of the repository: Rscript tests/geepack/reference.R

library(geepack)
study <- function(name) read.csv(file.path("gee3", "datasets", paste0(name, ".csv")))
epilepsy <- study("epilepsy")
wheeze <- study("wheeze")
pigs <- study("pigs")

# tests/geepack/conftest.py derives the same columns and frames.
epilepsy$w <- 1 + seq_len(nrow(epilepsy)) %% 3
epilepsy$week <- c(1, 2, 4, 8)[epilepsy$visit]
epilepsy$shuffled <- c(2, 1, 4, 3)[epilepsy$visit]
# Missed visits, two clusters of one, and clusters that come in descending order of their labels.
gaps <- epilepsy[seq_len(nrow(epilepsy)) %% 7 != 0 & !(epilepsy$patient %in% c(3, 21) &
                                                       epilepsy$visit > 1), ]
gaps$patient <- 100 - gaps$patient
gap_lags <- unlist(lapply(unique(gaps$patient), function(p) c(dist(gaps$visit[gaps$patient == p]))))
gap_ages <- cbind(1, gaps$age[!duplicated(gaps$patient)] / 30)
pig_lags <- cbind(1, unlist(tapply(pigs$week, pigs$pig, dist)))
banded <- toeplitz(c(1, 0.5, 0.3, 0.1))

tight <- geese.control(epsilon = 1e-12, maxit = 500)
counts <- seizures ~ treatment + log_base

numbers <- function(fit) {
  if (inherits(fit, "geeglm")) {
    return(c(numbers(fit$geese), list(qic = unname(QIC(fit, env = globalenv())))))
  }
  list(mean = unname(fit$beta), se = sqrt(diag(fit$vbeta)), scale = I(unname(fit$gamma)),
       corr = I(unname(fit$alpha)))
}

fits <- list(
  independence = geeglm(counts, poisson, epilepsy, id = patient, control = tight),
  exchangeable = geeglm(wheeze ~ age + mother_smokes, binomial, wheeze, id = child,
                        corstr = "exch", control = tight),
  unstructured = geeglm(wheeze ~ age + mother_smokes, binomial("cloglog"), wheeze, id = child,
                        waves = age, corstr = "unstructured", control = tight),
  ranked_waves = geeglm(counts, poisson, gaps, id = patient, waves = week, corstr = "ar1",
                        control = tight),
  shuffled_waves = geeglm(counts, poisson, epilepsy, id = patient, waves = shuffled,
                          corstr = "ar1", control = tight),
  weights = geeglm(counts, poisson, gaps, weights = w, id = patient, corstr = "ar1",
                   control = tight),
  zero_weights = geeglm(counts, poisson, gaps, weights = w - 1, id = patient, corstr = "ar1",
                        control = tight),
  cbind = geeglm(cbind(seizures, baseline) ~ treatment + visit, binomial, epilepsy, id = patient,
                 corstr = "exchangeable", control = tight),
  condition = geeglm(I(seizures > 4) ~ log_base + treatment, binomial, epilepsy,
                     id = patient, corstr = "exchangeable", control = tight),
  subset = geeglm(seizures ~ treatment + offset(log_base), poisson, epilepsy, offset = age / 30,
                  subset = patient != 49 & visit != 2, id = patient, waves = visit,
                  corstr = "ar1", control = tight),
  syntax = geeglm(log(weight) ~ poly(week, 2) + scale(start_weight) + as.factor(vitamin_e) +
                    I((copper / 100)^2), data = pigs, id = pig, corstr = "ar1", control = tight),
  crossed = geeglm(seizures ~ (log_base + treatment + factor(visit))^2 + sqrt(age), poisson,
                   epilepsy, id = patient, corstr = "exchangeable", control = tight),
  mention = geeglm(weight ~ poly(week, 2) + factor(copper) + factor(copper):poly(week, 2),
                   data = pigs, id = pig, corstr = "exchangeable", control = tight),
  relevel = geeglm(weight ~ week + relevel(factor(copper), ref = "35") +
                     factor(vitamin_e, levels = c(200, 0, 100)), data = pigs, id = pig,
                   control = tight),
  fixed = geeglm(counts, poisson, gaps, id = patient, corstr = "fixed", control = tight,
                 zcor = fixed2Zcor(banded, gaps$patient, gaps$visit)),
  real_waves = geese(counts, id = patient, waves = week, data = gaps, family = poisson,
                     corstr = "ar1", control = tight),
  corp = geese(counts, id = patient, corp = epilepsy$week, data = epilepsy, family = poisson,
               corstr = "ar1", cor.link = "fisherz", control = tight),
  pair_zcor = geese(counts, ~ visit + treatment, id = patient, data = gaps, family = poisson,
                    corstr = "userdefined", zcor = cbind(1, gap_lags), sca.link = "log",
                    cor.link = "fisherz", control = tight),
  cluster_zcor = geese(counts, id = patient, data = gaps, family = poisson,
                       corstr = "exchangeable", zcor = gap_ages, control = tight),
  cluster_zcor_ar1 = geese(counts, id = patient, waves = visit, data = gaps, family = poisson,
                           corstr = "ar1", zcor = gap_ages, cor.link = "fisherz", control = tight),
  fixed_fisherz = geese(counts, id = patient, data = gaps, family = poisson, corstr = "fixed",
                        zcor = 1 / gap_lags, cor.link = "fisherz", control = tight),
  scale_identity = geese(counts, ~ treatment, id = patient, data = gaps, weights = w,
                         family = poisson, corstr = "exchangeable", control = tight),
  scale_offset = geese(counts, ~ offset(log_base), id = patient, data = epilepsy,
                       family = poisson, sca.link = "log", corstr = "ar1", control = tight),
  scale_fix = geese(counts, id = patient, data = gaps, family = poisson, scale.fix = TRUE, gm = 7,
                    corstr = "exchangeable", control = tight),
  link_and_variance = geese(weight ~ week, id = pig, data = pigs, mean.link = "log",
                            variance = "Gamma", b = c(3.3, 0.1), gm = 0.02,
                            corstr = "exchangeable", control = tight),
  three_equations = geese(log(weight) ~ poly(week, 2) + start_weight, ~ week, id = pig,
                          data = pigs, sca.link = "log", cor.link = "fisherz",
                          corstr = "userdefined", zcor = pig_lags, control = tight),
  # A straight line fits these pigs badly, and the equations have more than one solution.
  other_root = geese(weight ~ week + start_weight, ~ week, id = pig, data = pigs, sca.link = "log",
                     cor.link = "fisherz", corstr = "userdefined", zcor = pig_lags, control = tight)
)

jackknives <- function(...) {
  fit <- geese(counts, id = patient, data = gaps, family = poisson, ...,
               epsilon = 1e-12, maxit = 500, jack = TRUE, j1s = TRUE, fij = TRUE)
  lapply(c(jack = "ajs", j1s = "j1s", fij = "fij"), function(kind) {
    lapply(c(mean = "vbeta", scale = "vgamma", corr = "valpha"), function(equation) {
      I(sqrt(diag(fit[[paste(equation, kind, sep = ".")]])))
    })
  })
}

smaller <- geeglm(counts, poisson, gaps, id = patient, corstr = "ar1", control = tight)
larger <- geeglm(seizures ~ age + treatment * log_base + factor(visit), poisson, gaps,
                 id = patient, corstr = "ar1", control = tight)
wheezing <- geese(wheeze ~ age + mother_smokes, id = child, data = wheeze, family = binomial,
                  corstr = "exchangeable", epsilon = 1e-12, maxit = 500, fij = TRUE)

jsonlite::write_json(list(
  versions = paste0(R.version.string, ", geepack ", packageVersion("geepack")),
  fits = lapply(fits, numbers),
  jackknives = list(
    ar1 = jackknives(corstr = "ar1"),
    independence = jackknives(),
    fixed = jackknives(corstr = "fixed", zcor = 0.5 / gap_lags),
    scale_fix = jackknives(corstr = "exchangeable", scale.fix = TRUE, gm = 7)
  ),
  sequential = unname(as.matrix(anova(larger))),
  nested = unname(as.matrix(anova(larger, smaller))),
  comp_coef = lapply(compCoef(smaller$geese, larger$geese), unname),
  gen_zcor = unname(genZcor(c(4, 1, 2, 3), c(1:4, 2, 1, 3, 2:4), 4)[, ]),
  fixed_zcor = fixed2Zcor(banded, c(5, 5, 5, 2, 2, 9, 1, 1, 1), c(1, 2, 4, 3, 1, 2, 3, 1, 2)),
  wheeze_se = with(wheezing, list(
    scale = sqrt(c(vgamma)), corr = sqrt(c(valpha)),
    scale_fij = sqrt(c(vgamma.fij)), corr_fij = sqrt(c(valpha.fij))
  ))
), "tests/geepack/reference.json", digits = 12, auto_unbox = TRUE, pretty = TRUE)
