# One task on each node, which starts that node's ranks. A job that runs out of time is requeued.
# A sweep in which no job runs a network gets one node and no GPU.
defaults:
  - submitit_slurm

nodes: ${trainer.num_nodes}
tasks_per_node: 1
gpus_per_node: ${count_of:${trainer.devices}}
cpus_per_task: ${cpus_for:${trainer.devices},${train.loader_workers}}
mem_gb: 64
timeout_min: 1440
max_num_timeout: 50
