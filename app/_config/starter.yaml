# A tailedge config. Only `data` is required, and paths are relative to this file.
# A line that is commented out shows the default, or an example where there is none.
# yaml-language-server: $schema=tailedge.schema.json

data:
  path: bars/                 # a file, folder, glob or list; long, wide or one file for each symbol
  # bar: 30s                  # default: the files' own; a coarser one resamples
  # timezone: Asia/Shanghai   # for stamps without an offset
  # stamp: close              # open or close; default: the layout's own
  # calendar: infer           # or 24x7, china-futures, an exchange code such as XNYS, or your own sessions
  # start: 2023-12-01
  # end: 2024-04-10           # inclusive

research:
  preset: robust              # or paper: the published recipe, which selects mostly chance
  seed: 0

walk_forward:
  train: 40d                  # trading days that each rule set is fitted on
  test: 5d                    # trading days that it is then traded
  # holdout: 20%              # the last days, unseen until `tailedge backtest --final`
  # mode: rolling             # or expanding
  # split: 2024-03-01         # one fit in place of many

strategy:
  name: expected_gain         # trades only what is expected to cover its costs; tail_pairs trades every rule
  trigger_quantile: 0.995     # how extreme a leader's move must be
  # hold: 1                   # bars; default: each rule's own

# Put in what you really pay. With no costs, a verdict of `edge` says little.
execution:
  delay: 0                    # bars from a signal to its fill
  fee_bps: 0                  # for each side
  slippage_bps: 0
  # cross_spread: true        # buy at the ask and sell at the bid, where the files have quotes
  # spread_ticks: 1           # an assumed spread, where they have none

risk:
  price_guard: true           # keeps out prices that no market makes, such as 100 times the last
  # daily_loss_limit: 0.02    # of equity; flat for the rest of the trading day
  # max_drawdown: 0.05        # from the peak; flat for cool_down
  # cool_down: 5d

live:
  feed: tcp://127.0.0.1:5555      # bars come from here
  signals: tcp://127.0.0.1:5556   # signals go out here
  state: state/
  # status: 127.0.0.1:8050        # the status page, /health and /metrics

# refit:
#   schedule: "30 15 * * mon-fri"   # cron, in the market's time zone
