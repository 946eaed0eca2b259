# ensemble run STUDY --cluster configs/cluster/slurm_cpu.yaml
# Change the partition and the interface to your site's. docs/clusters.md lists every key.
jobs: 8               # each job is one worker
cores: 16             # for each job
memory: 16G           # for each job
walltime: "01:00:00"  # a job that reaches it is replaced
partition: compute
interface: ib0        # this machine's interface on the nodes' network; "ip -brief address" lists them
# account: my-project
# logs: slurm-logs
