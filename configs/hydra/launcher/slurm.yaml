defaults:
  - submitit_slurm

cpus_per_task: ${oc.select:threads,1}
mem_gb: 4
timeout_min: 60
max_num_timeout: 3  # a job that runs out of time is queued again, and resumes from its checkpoint
