enroll: 2021-24
end: 2021-43
quiet_windows: [2021-26:2021-34, 2021-39:2021-42]
wave: 2021-35:2021-37
pairs: ["2:0"]
level_names: {0: none, 2: two doses}
birth_years: 1930:1939
by: [Sex]
causes: true
method: mle
selection: true
replicates: 100
