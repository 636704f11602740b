# Writes event_times.csv and event_times.json. From the root of the repository:
#   Rscript tests/reference/event_times.R
library(survival)
set.seed(175)

invent <- function(case, n, treated = 0.5, stages = 2) {
  group <- sample(0:2, n, TRUE, c(0.4, 0.3, 0.3))
  index <- round(runif(n, -1.5, 1.5), 2)
  arm <- rbinom(n, 1, treated)
  due <- rexp(n, exp(0.6 * index + 0.3 * group + arm * log(c(0.5, 0.8, 1.1))[group + 1]) / 12)
  lost <- rexp(n, (1 + arm) / 80)
  data.frame(case, time = round(pmin(due, lost), 6), event = 1 * (due <= lost), arm, group,
             stage = rep(seq_len(stages), each = n / stages), index)
}
rounded <- function(trial, step) transform(trial, time = step * ceiling(time / step))
near <- rounded(invent("near_ties", 180), 1)
near$time <- near$time * (1 + sample(-3:3, 180, TRUE) * 1e-11)
empty <- invent("stratum_without_events", 180)
empty$event[empty$group == 2 & empty$stage == 2] <- 0
write.csv(rbind(invent("three_stages", 240, stages = 3), rounded(invent("heavy_ties", 180), 4), near,
                invent("unequal_arms", 300, 0.75), empty),
          "tests/reference/event_times.csv", row.names = FALSE, quote = FALSE)

invented <- read.csv("tests/reference/event_times.csv")
trials <- split(invented, invented$case)
actg <- subset(read.csv("skenrich/datasets/data/actg175.csv"),
               arm %in% c("zidovudine", "zidovudine+didanosine"))
trials$actg175 <- with(actg, data.frame(time = days, event, arm = 1 * (arm != "zidovudine"),
                                        group = prior_therapy, stage = 1 + id %% 2,
                                        index = pmin(cd4, 600)))

tight <- coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 50)
model <- Surv(time, event) ~ arm + strata(stage, group)

# Positive if the treated have fewer events than this hazard ratio expects.
score_z <- function(d, ratio) {
  d$null <- log(ratio) * d$arm
  fit <- coxph(Surv(time, event) ~ arm + offset(null) + strata(stage, group), d, ties = "breslow")
  -sign(unname(coef(fit))) * sqrt(fit$score)
}

compare <- function(d) {
  if (!any(d$event == 1)) return(list(events = 0))
  test <- survdiff(model, d)
  fit <- coxph(model, d, ties = "breslow", control = tight)
  found <- list(events = sum(d$event), ratio = exp(unname(coef(fit))), se = sqrt(fit$var[1]),
                z = sum(matrix(test$exp - test$obs, 2)[2, ]) / sqrt(test$var[2, 2]))
  if (!anyDuplicated(round(d$time[d$event == 1], 7))) {
    limit <- function(z) exp(uniroot(function(b) score_z(d, exp(b)) - z, c(-5, 5), tol = 1e-12)$root)
    found <- c(found, list(z_above = score_z(d, 1.3), z_below = score_z(d, 1 / 1.3),
                           interval = c(limit(qnorm(0.025)), limit(qnorm(0.975)))))
  }
  found
}

curve <- function(d, grid) {
  fit <- survfit(Surv(time, event) ~ 1, d)
  at <- summary(fit, times = grid, extend = TRUE)
  list(survival = at$surv, at_risk = at$n.risk, median = unname(quantile(fit, 0.5)$quantile))
}

area <- function(d, horizon) {
  if (horizon < min(d$time)) return(horizon)  # survfit refuses this
  summary(survfit(Surv(time, event) ~ 1, d), rmean = horizon)$table[["rmean"]]
}

restricted <- function(d, horizon) {
  n <- nrow(d)
  without <- sapply(seq_len(n), function(i) area(d[-i, ], horizon))
  list(stage = d$stage[1], group = d$group[1], arm = d$arm[1], n = n, mean = area(d, horizon),
       jackknife_variance = (n - 1) * mean((without - mean(without))^2))
}

# In each stage the index is standardised, and its slope is fitted beside the arm under a normal
# prior of precision 0.1. The ratio then comes from a fit with that slope as an offset.
adjusted <- function(d, weight = 1) {
  d$weight <- weight
  for (s in unique(d$stage)) {
    own <- d[d$stage == s, ]
    centred <- own$index - ave(own$index, own$group)
    own$scaled <- centred / sqrt(mean(centred^2))
    fit <- coxph(Surv(time, event) ~ ridge(arm, scaled, theta = 0.1, scale = FALSE) + strata(group),
                 own, ties = "breslow", control = tight)
    d$risk[d$stage == s] <- coef(fit)[2] * own$scaled
  }
  fit <- coxph(Surv(time, event) ~ arm + offset(risk) + strata(stage, group), d, weights = weight,
               ties = "breslow", control = tight, robust = TRUE)
  list(ratio = exp(unname(coef(fit))), robust_se = sqrt(fit$var[1]))
}

analyse <- function(d, case) {
  grid <- if (case == "actg175") seq(0, 1200, 100) else c(0, 1.5, 2.5, 4, 8, 12.5, 20, 40)
  if (case == "near_ties") grid <- grid + 0.25
  horizon <- if (case == "actg175") 730 else if (case == "heavy_ties") 4.5 else 3.5
  each <- function(part, by, f, ...) unname(lapply(split(part, part[by]), f, ...))
  whole <- transform(d, group = 0)
  chance <- mean(d$arm) + 0.1 * (-1)^seq_len(nrow(d))
  usual <- ave(chance, d$stage)
  list(id = case, grid = grid, horizon = horizon,
       overall = compare(d),
       by_group = each(d, "group", compare),
       by_stage = each(d, "stage", compare),
       by_stage_and_group = each(d, "stage", each, "group", compare),
       curves = c(each(d, "group", each, "arm", curve, grid), list(each(d, "arm", curve, grid))),
       restricted = each(d, c("arm", "group", "stage"), restricted, horizon),
       adjusted = adjusted(d),
       adjusted_without_groups = adjusted(whole),
       balanced = adjusted(whole, ifelse(d$arm == 1, usual / chance, (1 - usual) / (1 - chance))),
       weighted = adjusted(whole, exp(d$index / max(d$index))))
}

jsonlite::write_json(list(survival = as.character(packageVersion("survival")),
                          cases = unname(Map(analyse, trials, names(trials)))),
                     "tests/reference/event_times.json", auto_unbox = TRUE, digits = I(12), na = "null")
