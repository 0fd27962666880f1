# How many people does it take to see a hazard that is 20% higher for half a year?
#   kcor sweep examples/power.yaml --out power
# docs/sweeps.md explains the recipe.

scenario:
  base: registry-null
  effects: [{weeks: "14:39", factor: 1.2}]

settings: {method: mle, interval: delta}

vary:
  scenario.people: [20000, 50000, 100000, 200000]

repetitions: 1000
