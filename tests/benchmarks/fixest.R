# Times R's fixest for run.py. Arguments: data.csv, formula, cluster, family, repeats, seconds that are enough.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(fixest))
setFixest_nthreads(0)
setFixest_notes(FALSE)
data <- read.csv(arguments[1])
formula <- as.formula(arguments[2])
errors <- if (nzchar(arguments[3])) as.formula(paste("~", arguments[3])) else "hetero"
fit <- switch(arguments[4],
  poisson = function() fepois(formula, data, vcov = errors),
  ols = function() feols(formula, data, vcov = errors),
  logit = function() feglm(formula, data, family = binomial(), vcov = errors)
)
seconds <- c()
while (length(seconds) < as.integer(arguments[5]) && sum(seconds) < as.numeric(arguments[6])) {
  seconds <- c(seconds, system.time(results <- fit())[["elapsed"]])
}
cat(sprintf(
  '{"seconds": %.4f, "memory": NaN, "answer": [%.12g, %.12g, %d]}\n',
  median(seconds), coef(results)[1], se(results)[1], nobs(results)
))
