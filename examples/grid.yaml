# How do two methods fare, with no effect, as cohorts grow and the arms' frailty drifts apart?
#   kcor sweep examples/grid.yaml --out sweep
# docs/sweeps.md describes every key.

scenario: registry-null

settings:
  replicates: 200
  report_week: 104

vary:
  scenario.people: [20000, 200000]
  scenario.control.frailty: [0.5, 2, 4]
  settings.method: [v7.5, mle]

repetitions: 250
seed: 1
