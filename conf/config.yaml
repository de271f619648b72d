# The options of a run. A setting may carry its own values of the first six,
# and the command line overrides both. docs/reference.md explains each.
n: [100, 500]
tests: [naive_hl, ghl, su_wei, stute_zhu]
groups: 10
replicates: 2500
seed: 0
alpha: 0.05

target_mcse: null
max_replicates: 50000

data: null
output_dir: .
name: null

shard: null
n_jobs: -1
backend: local
scheduler: null
memory_mb: 64
chunk_size: null
