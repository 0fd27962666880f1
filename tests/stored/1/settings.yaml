enroll: 2021-24
quiet_windows: [2021-26:2021-34, 2021-39:2021-42]
wave: 2021-35:2021-37
pairs: ["1:0"]
birth_years: 1930:1939
replicates: 100
comparators: true
