# Writes clubsandwich.json: CR2 standard errors, Satterthwaite degrees of freedom and HTZ tests.
# Run from the root of the repository: Rscript tests/inference/clubsandwich.R
library(clubSandwich)
library(jsonlite)

epilepsy <- read.csv("gee3/datasets/epilepsy.csv")
epilepsy <- epilepsy[epilepsy$patient %% 4 == 0 & epilepsy$visit <= 2 + epilepsy$patient %% 3, ]
epilepsy$treated <- 1 * (epilepsy$treatment != "placebo")
pigs <- read.csv("gee3/datasets/pigs.csv")
pigs <- pigs[pigs$pig %in% unique(pigs$pig)[1:9] & pigs$week <= 5 + pigs$pig %% 7, ]

summarise <- function(fit, cluster, names) {
  covariance <- vcovCR(fit, cluster = cluster, type = "CR2")
  each <- coef_test(fit, covariance, coefs = names)
  joint <- Wald_test(fit, constrain_zero(names), covariance, test = "HTZ")
  list(se = each$SE, df = each$df_Satt, pvalue = each$p_Satt,
       joint = c(joint$Fstat, joint$df_denom, joint$p_val))
}

exact <- glm.control(epsilon = 1e-14, maxit = 100)
reference <- list(
  versions = list(R = R.version.string, clubSandwich = format(packageVersion("clubSandwich"))),
  linear = summarise(lm(seizures ~ treated + log_base + visit, epilepsy),
                     epilepsy$patient, c("treated", "log_base", "visit")),
  poisson = summarise(glm(seizures ~ treated + log_base, poisson, epilepsy, control = exact),
                      epilepsy$patient, c("treated", "log_base")),
  fixed = summarise(lm(weight ~ week + I(week^2) + factor(pig), pigs),
                    pigs$pig, c("week", "I(week^2)"))
)
write_json(reference, "tests/inference/clubsandwich.json", digits = 12, auto_unbox = TRUE,
           pretty = TRUE)
