_target_: ctrsq.Market.from_prices
prices: null        # a CSV, Excel or Parquet file, a folder, or a list of files
assets: null        # the assets to keep, as a list; null: all
start: null         # the first date to use, such as 2015 or 2015-06-30
end: null           # the last
mu: null            # your own drifts a year, as a list or {NAME:0.07}; null: estimated
mu_shrinkage: null  # how far estimated drifts move to their mean, 0 to 1; null: by their errors
resample: false     # draw blocks of real returns, which keeps fat tails
min_history: null   # years of prices that an asset needs; null: use the dates that all share
cash_rate: null     # a number, a column of the prices, or a file of rates; null: no cash
cash_unit: null     # of that column or file: percent or fraction, a year
min_weight: 0.0     # null, a number, a list or {NAME:0.05}; cash counts as a holding
max_weight: null    # the same
groups: null        # to limit by name too, as {tech:[AAPL,MSFT]}
cost: null          # the share of a purchase or sale that is lost, as 0.001, a list or by name
start_weights: null # with a cost: a list or {NAME:0.6,cash:0.4}; null: all in the last holding
contribution: 0.0   # money paid in, a year
x0: 1.0             # wealth at the start
horizon: 1.0        # years
steps: null         # rebalancings in a horizon; null: monthly, at least 12, at most one a row
column: null        # the field to read; null: the adjusted close, or else the close
returns: null       # percent, fraction, log or gross, if the file holds returns
date_order: null    # dmy, mdy or ymd
decimal: null       # point or comma
duplicates: null    # first or last: the row that counts where a date is repeated
sheet: null         # of a workbook
encoding: null      # of a text file, such as cp1250
