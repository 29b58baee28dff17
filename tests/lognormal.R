# The expected values of test_lognormal.py: Rscript tests/lognormal.R
library(survival)
options(digits = 12)
cat(R.version.string, "with survival", format(packageVersion("survival")), "\n")

trial <- subset(pbc, !is.na(trt))
trial$treated <- as.numeric(trial$trt == 1)
trial$male <- as.numeric(trial$sex == "m")
covariates <- c("age", "male", "bili", "albumin", "edema")
# With centred covariates, the intercept is the control arm's log median at average covariates.
trial[covariates] <- scale(trial[covariates], scale = FALSE)

for (event in c(death = 2, transplant = 1)) {
  fit <- survreg(
    Surv(time, status == event) ~ treated + age + male + bili + albumin + edema,
    data = trial, dist = "lognormal", control = survreg.control(rel.tolerance = 1e-13)
  )
  print(c(status = event, coef(fit), scale = fit$scale, log_likelihood = fit$loglik[2]))
}
