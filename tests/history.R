# Expected values for test_flexible.py: Rscript tests/history.R
library(survival)
options(digits = 12)
tau <- 1096
trial <- read.csv("tests/data/myeloid.csv")
trial$arm <- as.integer(trial$trt == "B")
trial$male <- as.integer(trial$sex == "m")
trial$end <- pmin(trial$futime, tau)
trial$dead <- as.integer(trial$death == 1 & trial$futime <= tau)
split <- tmerge(trial, trial, id = id, died = event(end, dead), relapsed = tdc(rltime))
pieces <- survSplit(Surv(tstart, tstop, died) ~ ., split, cut = c(200, 500), episode = "piece")
fit <- function(formula) glm(formula, poisson, pieces, offset = log(tstop - tstart), control = list(epsilon = 1e-13))

flexible <- fit(died ~ 0 + factor(piece) + factor(piece):arm + male + relapsed)
print(coef(flexible))
print(as.numeric(logLik(flexible)) - sum(with(pieces, died * log(tstop - tstart))))
piecewise <- fit(died ~ 0 + factor(piece) + arm + male + relapsed)
print(coef(piecewise))
print(as.numeric(logLik(piecewise)) - sum(with(pieces, died * log(tstop - tstart))))

# survreg has no delayed entry. Given the shape, a Weibull is a Poisson regression.
given <- function(shape) {
  glm(died ~ arm + male + relapsed, poisson, split, offset = log((tstop / tau)^shape - (tstart / tau)^shape),
      control = list(epsilon = 1e-13))
}
profile <- function(shape) {
  model <- given(shape)
  linear <- model$linear.predictors - model$offset
  with(split, sum(died * (linear + log(shape / tstop) + shape * log(tstop / tau))) - sum(fitted(model)))
}
best <- optimize(profile, c(0.2, 3), maximum = TRUE, tol = 1e-10)
print(best)
print(coef(given(best$maximum)))
