# Four synthetic registries, which run.sh makes. In each, two doses multiply the hazard by 0.7 from
# 2021-41 to 2022-16, an invented effect.
settings:
  preset: czech
  method: mle
  enroll: 2021-24
  birth_years: "1930:1959"
  pairs: "2:0"
  wave: none
registries:
  north: {inputs: [north.csv]}
  south: {inputs: [south.csv], settings: {end: 2023-52}}
  east: {inputs: [east.csv], settings: {quiet_windows: auto}}
  island: {inputs: [island.csv]}
