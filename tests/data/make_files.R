# Writes small.csv, an invented trial, in R's formats. Run from this folder with Rscript.
# small.sas7bdat is the same table, with SAS day numbers for dates, converted by the readstat command.
small <- read.csv("small.csv", stringsAsFactors = TRUE, encoding = "UTF-8")
small$entry <- as.Date(small$entry); small$last <- as.Date(small$last)
saveRDS(small, "small.rds")
other <- data.frame(x = 1)
save(small, other, file = "small.rda")

# Columns of every class that needs more than its stored numbers. Needs the packages haven, bit64 and survival.
entry <- as.POSIXct("2021-03-01 09:00", tz = "America/New_York") + 86400 * 0:3
classes <- data.frame(
  arm = c("T", "T", "C", "C"),
  score = haven::labelled_spss(c(62, 999, -7, 45), na_values = 999, na_range = c(-9, -1)),
  big = bit64::as.integer64(c("9007199254740993", "-5", NA, "9007199254740992")),
  hours = as.difftime(c(12, 48, 240, 8760), units = "hours"),
  days = as.difftime(c(0.5, 2, 10, 365), units = "days"),
  site = factor(c(101, 205, 310, 101)),
  digits = c("701", "702", "703", "701"),
  grade = factor(c(3, 1, 2, NA), levels = 3:1, ordered = TRUE),
  entry = entry,
  last = structure(entry + 86400 * c(0.5, 2, 30, 365), tzone = "Asia/Tokyo"),
  born = as.Date("1970-01-01") + c(0, 10, 20, 40),
  died = c(TRUE, TRUE, FALSE, TRUE)
)
classes$scaled <- scale(c(1, 1, 1, 5))
classes$surv <- survival::Surv(1:4, c(1, 0, 1, 0))
classes$listed <- list(1, 1:2, "a", NULL)
classes$nested <- data.frame(a = 1:4, b = 1:4)
saveRDS(classes, "classes.rds")

# The fit comes first, so that the data frame's attribute names refer back into it.
fit <- glm(dead ~ age, data = small, family = binomial)
compiled <- compiler::cmpfun(function(x, ...) for (i in x) print(i + 1))
vectorised <- Vectorize(function(a, b) a + b)
bytes <- as.raw(1:3)
save(fit, compiled, vectorised, bytes, mean, small, file = "workspace.RData", compress = "xz")
