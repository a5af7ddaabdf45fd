defaults:
  - override /oce@_global_.oce: cvar_5

_target_: ctrsq.Retirement
x0: 1000.0              # savings at the start; all money is in today's terms
years: 30               # from the first withdrawal to the last
min_withdrawal: 35.0    # a year; taken even on credit
max_withdrawal: 60.0
kappa: 1.0              # the weight of the worst final wealth against all expected withdrawals
income: 0.0             # a pension a year, or a list with one for each withdrawal
income_delay: 0         # years from the first withdrawal until a single income begins
saving_years: 0         # before the first withdrawal
contribution: 0.0       # paid in at the start of each of those
fee: 0.0                # the share of invested wealth that is lost each year
debt_spread: 0.0        # a debt grows as the last holding does, plus this
cash_rate: 0.0126       # real, a year; null: no cash
max_weight: null        # a number, a list or {NAME:0.6}; cash counts as a holding
assets: null            # their names; with prices, the ones to keep
mu: null                # real drifts a year; null: 0.0774 for one stock, or as in the prices
sigma: null             # volatilities without the jumps; null: 0.1202 for one stock
corr: null              # one number or a matrix; null: 0
jump_intensity: null    # jumps a year; null: 0.3243 for one stock, and none for several
jump_up_chance: null    # null: 0.3793 for one stock
jump_up_rate: null      # 1 over the mean rise of the log price; null: 7.7209 for one stock
jump_down_rate: null    # 1 over its mean fall; null: 5.9989 for one stock
prices: null            # a file whose years are resampled, in place of sigma, corr and the jumps
inflation: null         # to take out of them: a rate, or a column or a file with a price index
start: null             # the first date to use, such as 1990 or 1990-06-30
end: null               # the last
column: null            # the field to read; null: the adjusted close, or else the close
returns: null           # percent, fraction, log or gross, if the file holds returns
date_order: null        # dmy, mdy or ymd
decimal: null           # point or comma
duplicates: null        # first or last: the row that counts where a date is repeated
sheet: null             # of a workbook
encoding: null          # of a text file, such as cp1250
history: null           # what prices held, as a run stores it; leave it unset
