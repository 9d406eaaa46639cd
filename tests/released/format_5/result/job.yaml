# Repeat with: gpucluster run job.yaml --out NEW_FOLDER
format_version: 1
input: ../samples.tsv
input_sha256: 2609ca77ef8d1b9532dad832a87c5c59413910ec2a2c69050c5483f9db502582
items: rows
method: macrostate
k_range:
- 2
- 3
second_look: true
metric: euclidean
seed: 0
annotations: ../known.tsv
survival:
- months
- died
sample: donor
n_markers: 5
gene_sets: ../sets.gmt
preset: auto
max_missing: 0.5
report: false
backend: auto
