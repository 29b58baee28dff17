# Writes small.csv, an invented trial, in R's formats. Run from this folder with Rscript.
# small.sas7bdat is the same table, with SAS day numbers for dates, converted by the readstat command.
small <- read.csv("small.csv", stringsAsFactors = TRUE, encoding = "UTF-8")
small$entry <- as.Date(small$entry); small$last <- as.Date(small$last)
saveRDS(small, "small.rds")
other <- data.frame(x = 1)
save(small, other, file = "small.rda")
