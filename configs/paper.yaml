# The setting of Jiang, Richards, Huser and Bolin: 55 Chinese commodity futures, 30-second mid prices, day
# sessions only, ten months to train and two to trade, and no costs.
#
# The paper's data is not included. Point this at yours, or at the authors' price_df_v2.parquet:
#   tailedge backtest paper --set data.path=PATH
# The `paper` preset selects by raw p-values, so about 1% of all pairs become rules by chance alone.
data:
  path: bars/
  bar: 30s
  timezone: Asia/Shanghai
  calendar: china-futures-day
research: {preset: paper}
walk_forward: {split: 83%}
strategy: {trigger_quantile: 0.995, hold: 1}
execution: {fill: close, paper_accounting: true}
