# The R side of contenders.py: Rscript contenders.R NAME FOLDER N SCORED CASE
arguments <- commandArgs(trailingOnly = TRUE)
name <- arguments[1]
path <- file.path(arguments[2], "data")
columns <- matrix(readBin(path, "double", file.size(path) / 8), nrow = as.integer(arguments[3]))
rows <- data.frame(x = columns[, 1], z = columns[, 2], y = columns[, ncol(columns)])
case <- arguments[5]
if (name == "bam, additive") {
  if (case == "random") rows$z <- factor(rows$z)
  if (ncol(columns) == 5) rows <- cbind(rows, c = columns[, 3], d = columns[, 4])
  formula <- switch(case,
    "interaction" = y ~ s(x, bs = "cr", k = 40) + s(z, bs = "cr", k = 40) + ti(x, z, k = 12),
    "random" = y ~ s(x, bs = "cr", k = 40) + s(z, bs = "re"),
    y ~ s(x, bs = "cr", k = 40) + s(z, bs = "cr", k = 40) + s(c, bs = "cr", k = 40) +
      s(d, bs = "cr", k = 40))
  family <- switch(case, "binomial" = binomial(), "poisson" = poisson(), gaussian())
}
in_mgcv <- startsWith(name, "bam")
if (in_mgcv) suppressMessages(library(mgcv))

fit <- switch(name,
  "smooth.spline" = function() smooth.spline(rows$x, rows$y, nknots = 50),
  "smooth.spline, default knots" = function() smooth.spline(rows$x, rows$y),
  "smooth.spline, by 100 rows" = function() for (first in seq(1, nrow(rows), 100)) {
    smooth.spline(columns[first + 0:99, 1], columns[first + 0:99, 2])
  },
  "bam" = function() bam(y ~ s(x, bs = "cr", k = 52), data = rows, discrete = TRUE),
  "bam, additive" = function() bam(formula, family, rows, discrete = TRUE, nthreads = 2),
  "bam, thin plate" = function() bam(y ~ s(x, z, k = 103), data = rows, discrete = TRUE),
  "bam, thin plate, undiscretized" = function() bam(y ~ s(x, z, k = 103), data = rows),
  "bam, sphere" = function() bam(y ~ s(x, z, bs = "sos", k = 101), data = rows, discrete = TRUE)
)

peak <- function() {
  line <- grep("VmHWM", readLines("/proc/self/status"), value = TRUE)
  as.numeric(gsub("[^0-9]", "", line)) * 1024 / 1e6
}
on_linux <- file.exists("/proc/self/status")
invisible(gc())
if (on_linux) { cat("5", file = "/proc/self/clear_refs"); before <- peak() }
first_time <- system.time(model <- fit())[["elapsed"]]
megabytes <- if (on_linux) peak() - before else NaN

times <- numeric()
while (sum(times) < 2 && first_time < 10) {
  start <- Sys.time()
  model <- fit()
  times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
}

scored <- head(rows, as.integer(arguments[4]))
fitted <- if (is.null(model)) NaN * scored$x else if (in_mgcv) {
  predict(model, scored, discrete = FALSE)
} else predict(model, scored$x)$y
writeBin(as.numeric(fitted), file.path(arguments[2], "fitted"))
release <- if (in_mgcv) paste("mgcv", packageVersion("mgcv")) else paste("R", getRversion())
cat(sprintf('[%.9g, %.9g, "%s"]\n', min(times, if (first_time >= 10) first_time), megabytes, release))
