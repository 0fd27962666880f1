# A KCOR protocol: every setting, fixed before any cohorts were compared.
# Deposit this file or its SHA-256, and then run: kcor run INPUT --protocol FILE --full --out DIR
enroll: [2021-24]
end: 2021-43
pairs: ['2:0']
enrollment_pairs: {}
reference: '0'
birth_years: [1930, 1939]
band: 10
by: [Sex]
where: []
level_names: {'0': none, '2': two doses}
columns: {}
sheet: []
outcome: null
cause_groups: {}
first_events: false
time_unit: null
sum_repeats: false
brands: []
event_codes: []
dose_gap: null
missing: []
real_dates: []
time_zone: null
date_origin: null
date_order: null
decimal: null
encoding: null
method: mle
quiet_windows: ['2021-26:2021-34', '2021-39:2021-42']
hazard: log
skip: 2
wave: 2021-35:2021-37
wave_factor: 1.27
wave_risk_ratio: null
wave_alpha: null
covid_slope: 11.5
gompertz_slope: 8.5
wave_style: whole
wave_cohort: '0'
gamma: 0.085
theta_max: 100.0
k_source: auto
anchor_weeks: 4
negative_offset: reset
baseline_trend: 0.0
min_quiet_deaths: 30
bad_fit_threshold: 100000.0
tolerance: 1.0e-08
max_iterations: 200
anchor: window
normalization_weeks: 4
report_week: '19'
interval: bootstrap
confidence: 0.95
replicates: 100
seed: 0
diagnostics: true
anchor_search: true
selection: true
comparators: false
causes: true
not_given: [anchor, max_iterations, wave_style]
format_version: 4
