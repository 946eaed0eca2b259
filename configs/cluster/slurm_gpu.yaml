# ensemble run STUDY --cluster configs/cluster/slurm_gpu.yaml --device gpu
# Needs the "cuda12" or "cuda13" extra. Change the partition and the interface to your site's.
jobs: 4               # each job is one worker with one GPU
gres: gpu:1           # or with a type: gpu:a100:1
cores: 4
memory: 32G
walltime: "01:00:00"
partition: gpu
interface: ib0        # this machine's interface on the nodes' network; "ip -brief address" lists them
# account: my-project
# logs: slurm-logs
