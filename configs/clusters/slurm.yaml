# Workers in Slurm jobs, which velflow submits as the work needs them and cancels at the end:
#
#   velflow scan gathers.zarr -o cube.zarr --cluster configs/clusters/slurm.yaml
#   velflow run configs/line.yaml --cluster configs/clusters/slurm.yaml
#
# The same lines can stand under `cluster:` in a job file. They need velflow's jobqueue extra.
type: SLURMCluster
min_workers: 0
max_workers: 128 # four jobs of 32 workers, one on each core

# The arguments of dask_jobqueue.SLURMCluster. The first five describe one job.
arguments:
  queue: compute
  account: seismic
  cores: 32
  memory: 64GB # at least 1 GB for each core
  walltime: 04:00:00 # a job that runs out of time is replaced
  interface: ib0 # the private network on which the nodes reach this machine
  log_directory: slurm-logs # relative to this file
