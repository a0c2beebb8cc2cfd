"""Every threshold behind a warning or a verdict. The manual's table is made from this file."""

# Data

#: A column in logs spans less than this, since no quantity of a firm spans a factor of e^50.
WIDEST_LOG_RANGE = 50.0
#: Logs of firm data are nearly symmetric. A positive column with more skewness looks like levels.
LARGEST_LOG_SKEWNESS = 2.0
#: An outlier lies this many robust deviations from the median, and this many from the next value.
OUTLIER_DISTANCE, OUTLIER_GAP = 4.0, 5.0
#: A far value, or a whole row, that repeats this often is a code or padding.
CODE_REPEATS = 10
#: A value like 9, 99 or 999 is a code if it lies this many ranges beyond a column's other values.
CODE_GAPS = (3.0, 0.5, 0.0)
#: Such a value is also a code if it is this many times as frequent as its neighbours.
CODE_PILE = 10.0
#: A categorical control of ordered numbers, with more levels than this, may be a measurement.
MANY_CATEGORIES = 20
#: A typical share of spending in revenue outside this range points to mixed units.
USUAL_SHARES = (0.02, 1.5)
#: So does a wage bill that is typically this many times the bill for materials, or the reverse.
USUAL_BILL_RATIO = 50.0
#: The top of the range of shares in `Experience`, whose firms may spend more than they earn.
HIGHEST_LEARNING_SHARE = 2.0
#: A panel with more periods than this, and three times as many as firms, may be on its side.
MANY_PERIODS = 60
#: A Series is out of order if its rank correlation is this low in firms, and this high in rows.
UNLIKE_IN_FIRMS, ALIKE_IN_ROWS = 0.15, 0.4
#: A table with no name on its index is refused if more of its labels than this, or than a quarter
#: of the frame's rows, fit only rows.
SPARE_LABELS = 100
#: Matched rows are the wrong ones if their outputs typically differ by this many deviations.
CHANGED_OUTPUT = 0.05
#: A whole-number control that changes in at most this share of firms' periods looks like a code.
CODE_CHANGES = 0.2
#: Firm effects beside a lag bias a fit with fewer periods than this for each firm.
LONG_PANEL = 30
#: If a larger share of firms exits in one period, the survey has probably changed.
MASS_EXIT = 0.5
#: A real amount that changes by this factor between a firm's rows has probably changed its unit.
JUMP = 300.0
#: Amounts that are all below this, and whose deciles are within a factor of two, look like logs.
LARGEST_LOG = 30.0
#: Two deflators that are typically this many times apart have different bases, as 1 and 100.
DEFLATOR_RATIO = 10.0
#: So have two that equal 1 in different periods, and then differ by this much in logs.
ALIKE_BASES = 0.02
#: A deflator is in doubt if it makes the typical firm's real amount change by this much in logs,
#: and by twice as much as the nominal one.
DEFLATOR_BREAK = 0.25
#: The currency has changed if all real amounts jump by this factor in one period, beyond their
#: usual growth; or by the second, if there is only one amount or only some firms' jump.
NEW_CURRENCY = (1.18, 1.6)
#: So it has if this share of the firms each make such a jump in one direction, in any period.
CONVERTED_FIRMS = 0.25
#: Investment that is typically outside this range of capital is in another unit.
USUAL_INVESTMENT = (0.001, 5.0)
#: An input with less than this share of all costs points to mixed units.
TINY_COST_SHARE = 0.002
#: Costs are revenue itself if their sum is typically within this share of it.
NO_PROFIT = 0.001
#: A decomposition says so if the firms that it leaves out move the total change by this much.
LEFT_OUT_CHANGE = 0.1
#: Cells are too small for a spread or a gain if their means take this share of its variance.
SMALL_CELLS = 0.1

# Estimates

#: Returns to scale outside this range are implausible, as is any negative elasticity.
PLAUSIBLE_RETURNS = (0.5, 1.5)
#: In the choice among roots, an elasticity that is truly small may lie this far below zero.
NEGATIVE_SLACK = 0.05
#: The share of rows that may have a negative elasticity, or quantiles that cross.
MANY_ROWS = 0.05
#: A root this near to free elasticities of one and state elasticities of zero looks spurious.
SPURIOUS_DISTANCE = 0.075
#: In quasi-differences, a root with more persistence than this is chosen only after the others.
NEAR_UNIT_ROOT = 0.95
#: A minimum of least squares is no rival if it lies this many standard errors above the lowest.
WORSE_FIT = 3.0
#: The level at which a test of the model, such as Hansen's J, rejects.
REJECTION_LEVEL = 0.01
#: A rejected assumption matters if an elasticity moves by more than this, and than its error.
LARGE_MOVE = 0.03
#: Selective exit matters if allowing for it moves an elasticity by this much, and this many errors.
EXIT_MOVE, EXIT_ERRORS = 0.01, 0.5
#: A translog's solution is no rival if this share of rows has a negative elasticity there.
MANY_NEGATIVE_ROWS = 0.1
#: The level of the test that innovations' spread is constant, in smoothed quantile GMM.
SPREAD_LEVEL = 0.001
#: Below this p-value, the data reject a linear first stage of a quantile estimator.
LINEARITY_PVALUE = 0.01
#: Identification is weak below the first value of its statistic, and strong from the second.
#: They were chosen on other seeds than those that the benchmark reports.
WEAK, STRONG = 3.0, 8.0
#: GNR leaves many more coefficients free, so its statistic is rescaled to be weak below this.
WEAK_IN_GNR = 2.0
#: Instruments are weak below this first-stage F statistic.
WEAK_F = 10.0
#: A bias of this many standard errors takes a 95% interval's coverage to 90%.
HARMFUL_BIAS = 0.65
#: Many instruments make the difference in J reject too often, so collapsed ones must agree, at
#: this level.
CONFIRMING_LEVEL = 0.05
#: A backcast warns if its share of the stock could bias an elasticity by the first number of
#: errors, and the burn-in's effect on the estimate points to at least the second.
BACKCAST_BIAS, BACKCAST_MOVE = 0.6, 0.35
#: Errors are widened for a bias from many instruments, beyond this many of them.
SLIGHT_BIAS = 0.4
#: Where errors allow for such a bias, it must also be this large to warn.
LARGE_BIAS = 0.03
#: Blundell-Bond depends on units if centring the instruments moves it by this many errors.
UNIT_MOVE = 0.5
#: Errors that cluster are too small with fewer clusters, or with half as many by weight.
FEW_CLUSTERS = 30
#: Draws have heavy tails if their deviation is this many times what their quartiles imply.
HEAVY_TAILS = 2.0
#: A bootstrap repeats a warning that its full sample lacks if this share of the draws gave it.
WARNED_DRAWS = 0.1
#: A whole analysis is biased if the median of its draws is this many of their deviations from the
#: estimate.
BIASED_DRAWS = 0.3
#: A column identifies firms if this share of its values each belong to one firm.
OWN_LABELS = 0.9
#: A markup this many times above or below its group's median is an error in the data.
EXTREME_MARKUP = 25.0
#: The mean output shock drifts if two periods differ by this much, and by this many errors.
DRIFT, DRIFT_ERRORS = 0.1, 5.0
#: A cell of markups keeps its own mean output shock with this many rows, and its own slopes with
#: this many for each coefficient.
ROWS_FOR_A_MEAN, ROWS_FOR_A_SLOPE = 10, 50
#: An output shock is predictable if its lag, or its group, explains a part with this deviation.
PREDICTABLE_SHOCK = 0.01
#: A median markup outside this range points to amounts that do not match the fit's.
USUAL_MARKUPS = (0.6, 3.0)
#: So does one above the first value, if revenue always exceeds the fit's output by the second.
HIGH_MARKUP, GROSS_REVENUE = 1.6, 1.3
#: Real and nominal amounts are mixed if their log ratio trends by the first value over the panel,
#: and only one of them has a trend in its price; or by the second, whatever their prices.
MIXED_UNITS, SURELY_MIXED_UNITS = 0.2, 0.7
#: Prices are nominal if their log rises by this much in each period, and this much in all.
INFLATION, TOTAL_INFLATION = 0.02, 0.1

# Posteriors

#: Chains have not mixed if R-hat is larger, or the effective number of draws smaller.
LARGEST_R_HAT, FEWEST_EFFECTIVE_DRAWS = 1.05, 100
#: The most simulation noise, and misfit, of a mixture's bounds, in posterior deviations.
MIXTURE_NOISE, MIXTURE_MISFIT = 0.5, 2.0
#: The factor by which a mixture's spread may differ from the Bayesian bootstrap's.
MIXTURE_SPREAD = 1.25
#: The share of draws in which the identified set may be empty.
EMPTY_SETS = 0.05

# Games and industries

#: A standard error of this share of a parameter's range leaves its interval as wide as the range.
WIDE_ERROR = 0.25
#: A rival minimum of simulated moments is within this chi-squared, and this many errors away.
RIVAL_EXCESS, RIVAL_DISTANCE = 4.0, 6.0
#: Rough moments matter where they would add this share to the variance of an estimate.
TOO_ROUGH = 0.5
#: Where J rejects, the model misses each moment whose gap is this many standard errors.
MISSED_MOMENT = 2.5
#: Two steps are biased if an action has fewer rows in a state, and they are this many errors off.
THIN_STATE, FAR_FROM_EPL = 5, 1.0
#: A discrete game's history test warns outside these values. Unseen types push it up.
HISTORY_Z = (-2.6, 1.85)
#: A test of a game's moves warns below this p-value.
MOVES_PVALUE = 0.002
#: A type is too rare to trust below this share of the markets.
RARE_TYPE = 0.02
#: Another maximum of a game's likelihood fits as well if it is lower by less than this.
RIVAL_MAXIMUM = 2.0
#: A game's errors are in doubt if an eigenvalue of its best replies' slopes is this near one.
NEAR_ONE = 0.05
#: A ladder game's cost is unreliable with fewer exits or entries than this.
FEW_TURNOVERS = 30
#: Industries may have left a panel if they empty too often, or fill again too seldom, by this many
#: standard errors; or if less than this share of empty industries draws an entrant in a period.
LEFT_THE_SAMPLE, RARE_REFILLS = 3.5, 0.05
#: A game's covariate has no clustered standard error if it varies in fewer than the first number
#: of markets, counted by leverage, and a poor one below the second.
MARKETS_OF_A_COVARIATE = (2.5, 8.0)
#: The share of moves that may lead to states which a panel lacks, for forward simulation.
UNSEEN_STATES = 0.03
#: For its errors, a state needs this many rows. This share of the rows may be in states with fewer.
ROWS_IN_STATE, ROWS_IN_RARE_STATES = 10, 0.06
#: The share of rows in which R&D or investment may be missing.
MISSING_SPENDING = 0.05
#: The share of outliers and jumps that a ladder may have, and its noise over its least step.
LADDER_STRAYS, LADDER_NOISE = 0.1, 0.6
#: The factor by which the model's long-run market may differ from the data's.
MARKET_RATIO = 2.0
#: The share of an R&D industry's revenue that may come from the top of its grid of capital.
TOP_OF_GRID = 0.2
#: A transition has arrived once it is within this share of the new long run.
ARRIVED = 0.01
