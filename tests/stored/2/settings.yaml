enroll: 2021-24
quiet_windows: [2021-26:2021-34, 2021-39:2021-42]
wave: 2021-35:2021-37
reference: none
pairs: ["drug 1:none"]
birth_years: 1930:1939
missing: [1900-01-01]
method: mle
selection: true
replicates: 100
comparators: true
