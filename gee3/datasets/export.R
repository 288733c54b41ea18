# Writes the CSV files beside this script from the data sets of geepack 1.3.9.
# Run from the root of the repository: Rscript gee3/datasets/export.R

data(seizure, ohio, dietox, respdis, package = "geepack")

save_csv <- function(frame, name) {
  path <- file.path("gee3", "datasets", paste0(name, ".csv"))
  write.csv(frame, path, row.names = FALSE, quote = FALSE, na = "")
}

patient <- rep(seq_len(nrow(seizure)), each = 4)
save_csv(data.frame(
  patient = patient,
  visit = 1:4,
  seizures = c(t(seizure[c("y1", "y2", "y3", "y4")])),
  treatment = c("placebo", "progabide")[seizure$trt[patient] + 1],
  baseline = seizure$base[patient],
  log_base = log(seizure$base[patient] / 4),
  age = seizure$age[patient]
), "epilepsy")

save_csv(with(ohio, data.frame(
  child = id + 1, age = age + 9, wheeze = resp, mother_smokes = smoke
)), "wheeze")

number_in <- function(label) as.integer(gsub("[^0-9]", "", label))
save_csv(with(dietox, data.frame(
  pig = Pig, litter = Litter, week = Time, weight = Weight, feed = Feed,
  start_weight = Start, copper = number_in(Cu), vitamin_e = number_in(Evit)
)), "pigs")

patient <- rep(seq_len(nrow(respdis)), each = 4)
save_csv(data.frame(
  patient = patient,
  visit = 1:4,
  status = c("poor", "good", "excellent")[as.integer(t(respdis[c("y1", "y2", "y3", "y4")]))],
  active = respdis$trt[patient]
), "respdis")
