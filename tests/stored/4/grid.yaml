scenario: {people: 20000, weeks: 30, quiet_windows: "2:29", censoring: {weeks: "5:20", share: 0.1}}
settings: {replicates: 50, selection: true}
vary:
  settings.method: [v7.5, mle]
repetitions: 3
