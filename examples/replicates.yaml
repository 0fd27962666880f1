# What do few bootstrap replicates cost?
#   kcor sweep examples/replicates.yaml --out sweep

scenario: registry-null

settings:
  method: mle

vary:
  settings.replicates: [39, 64, 128, 200, 1000]

repetitions: 4000
