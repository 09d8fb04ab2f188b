# Rscript fit.R, in this folder: fits the tables that test_models.py reads, and writes expected.tsv.
# Needs MASS, survival, lme4 and lmerTest.
suppressMessages({library(MASS); library(survival); library(lmerTest)})
set.seed(1)
n <- 150
people <- data.frame(
  participant_id = sprintf("p%03d", 1:n), arm = rep(c("a", "b"), n / 2),
  site = sample(paste0("s", 1:5), n, TRUE), age = round(rnorm(n, 70, 7), 1), wmh = round(rlnorm(n, 2, 1), 2)
)
shift <- c(s1 = -1, s2 = 0, s3 = 1.2, s4 = 0.4, s5 = -0.5)
risk <- with(people, 0.6 * (arm == "b") + 0.04 * (age - 70) + 0.5 * (log(wmh) - 2) + shift[site])
people$dementia <- ifelse(runif(n) < plogis(risk - 0.5), "yes", "no")
people$mrs <- findInterval(risk + rlogis(n), c(-1.5, -0.3, 1, 2.5))
onset <- rexp(n, exp(risk) / 60); last <- runif(n, 12, 72)
people$months <- ceiling(pmin(onset, last))  # whole months, for ties
people$stroke <- as.integer(onset < last)
people$score <- round(risk + rnorm(n), 3)

visits <- people[rep(1:70, sample(1:4, 70, TRUE)), c("participant_id", "arm", "site", "wmh")]
who <- as.integer(factor(visits$participant_id)); visit <- ave(who, who, FUN = seq_along) - 1
visits$years <- round(visit + (visit > 0) * runif(nrow(visits), -0.3, 0.3), 2)
visits$scanner <- sample(paste0("m", 1:4), nrow(visits), TRUE)
level <- rnorm(70)[who]; slope <- 0.5 + 0.3 * (visits$arm == "b") + 0.3 * level + 0.4 * rnorm(70)[who]
visits$y <- round(2 * level + slope * visits$years + 2 * shift[visits$site] + rnorm(nrow(visits), 0, 0.4) +
  c(m1 = 0, m2 = 0.5, m3 = -0.4, m4 = 0.1)[visits$scanner], 3)
visits$steady <- round(40 * level + visits$years + rnorm(nrow(visits), 0, 0.4), 3)
visits$falls <- as.integer(runif(nrow(visits)) < plogis(1.2 * level + 0.5 * visits$years - 0.5))
for (name in c("people", "visits"))
  write.table(get(name), paste0(name, ".tsv"), sep = "\t", quote = FALSE, row.names = FALSE)

rows <- list()
keep <- function(table, model, fit, covariance = vcov(fit)) {
  found <- coef(summary(fit))
  found <- found[!grepl("Intercept|\\|", rownames(found)), , drop = FALSE]
  rows[[model]] <<- data.frame(table, model, term = rownames(found), estimate = signif(found[, 1], 7),
    se = signif(sqrt(diag(as.matrix(covariance)))[rownames(found)], 7),
    df = if ("df" %in% colnames(found)) signif(found[, "df"], 5) else NA)
}
keep("people", "logistic(dementia) ~ arm + age + log(wmh) + site",
  glm(dementia == "yes" ~ arm + age + log(wmh) + site, binomial, people))
keep("people", "dementia ~ wmh + age", glm(dementia == "yes" ~ wmh + age, binomial, people))
keep("people", "logistic(stroke, 0) ~ wmh", glm(stroke == 0 ~ wmh, binomial, people))
keep("people", "logistic(dementia) ~ arm + log(wmh) + (1 | site)",
  glmer(dementia == "yes" ~ arm + log(wmh) + (1 | site), people, binomial, nAGQ = 25))
keep("people", "ordinal(mrs) ~ arm + age + wmh + site", polr(factor(mrs) ~ arm + age + wmh + site, people,
  Hess = TRUE, control = list(reltol = 1e-14, maxit = 1000)))
keep("people", "survival(months, stroke) ~ arm + age + wmh + site",
  coxph(Surv(months, stroke) ~ arm + age + wmh + site, people))
keep("people", "score ~ arm + age + (1 | site)", lmer(score ~ arm + age + (1 | site), people))

# Beside an interaction, smallvessel centres numbers and weights levels equally.
visits$time <- visits$years - mean(visits$years); visits$b <- (visits$arm == "b") - 0.5
exact <- lmerControl(optimizer = "bobyqa")
keep("visits", "y ~ years * arm + (years | participant_id)",
  lmer(y ~ time * b + (years | participant_id), visits, control = exact))
keep("visits", "y ~ years * arm + (years | participant_id) + (1 | site)",
  lmer(y ~ time * b + (years | participant_id) + (1 | site), visits, control = exact))
keep("visits", "y ~ years + wmh + (1 | site) + (1 | scanner)",
  lmer(y ~ years + wmh + (1 | participant_id) + (1 | site) + (1 | scanner), visits, control = exact))
keep("visits", "steady ~ years + arm + (years | participant_id)",
  lmer(steady ~ years + arm + (years | participant_id), visits, control = exact))
keep("visits", "logistic(falls) ~ years + arm + (1 | participant_id)",
  glmer(falls ~ years + arm + (1 | participant_id), visits, binomial, nAGQ = 25))
fit <- glm(falls ~ years + arm, binomial, visits)
scores <- rowsum(model.matrix(fit) * residuals(fit, "response"), who)
keep("visits", "logistic(falls) ~ years + arm", fit, vcov(fit) %*% crossprod(scores) %*% vcov(fit) * 70 / 69)
write.table(do.call(rbind, rows), "expected.tsv", sep = "\t", quote = FALSE, row.names = FALSE, na = "n/a")
