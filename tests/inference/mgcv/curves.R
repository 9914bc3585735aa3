# Writes curves.csv: mgcv's varying coefficients on the NHANES data, centred on the sample.
# Run it from this folder: Rscript curves.R
library(mgcv)

envs <- c("age", "sleep_hours", "dbp")
exposures <- c("snoring", "male", "arthritis")
file <- list.files("../../../gacm_sm/datasets/data/nhanes", "csv", full.names = TRUE)
people <- na.omit(read.csv(file)[c("obese", envs, exposures)])

smooths <- c(sprintf("s(%s)", envs), outer(envs, exposures, sprintf, fmt = "s(%s, by = %s)"))
fit <- gam(reformulate(smooths, "obese"), binomial, people, method = "REML")

rows <- NULL
for (env in envs) for (exposure in exposures) {
  x <- seq(quantile(people[[env]], 0.01), quantile(people[[env]], 0.99), length.out = 11)
  at <- people[rep(1, length(x) + nrow(people)), ]
  at[[env]] <- c(x, people[[env]])
  at[[exposure]] <- 1
  values <- predict(fit, at, type = "terms")[, sprintf("s(%s):%s", env, exposure)]
  centred <- values[seq_along(x)] - mean(values[-seq_along(x)])
  rows <- rbind(rows, data.frame(snp = exposure, env, x, estimate = round(centred, 5)))
}
write.csv(rows, "curves.csv", row.names = FALSE, quote = FALSE)
