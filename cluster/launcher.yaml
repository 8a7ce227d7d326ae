# A cluster on AWS that grows with the demand. Set the region and both images, then from the repository's root:
#   pip wheel --no-deps --wheel-dir dist .
#   ray up cluster/launcher.yaml
#   ray exec cluster/launcher.yaml 'distmc integrate model.py:f --lower 0 --upper 1 --dim 6 \
#       --address auto --checkpoint run.ckpt --out result.parquet'
#   ray rsync-down cluster/launcher.yaml result.parquet .
#   ray down cluster/launcher.yaml
cluster_name: distmc
# The launcher copies ~/.ray/auth_token to every node, and makes it first if need be.
auth_mode: token
max_workers: 8
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false
auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0} # A task that runs out of memory here could end the cluster.
    node_config:
      InstanceType: m6i.large
      ImageId: ami-REPLACE # Ubuntu 24.04, the same for all nodes.
  worker:
    min_workers: 1
    max_workers: 8
    resources: {}
    node_config:
      InstanceType: c6i.2xlarge
      ImageId: ami-REPLACE
      InstanceMarketOptions: {MarketType: spot} # A lost worker costs only its tasks in flight.

file_mounts:
  ~/dist: dist
  ~/model.py: cluster/model.py

setup_commands:
  - sudo apt-get update && sudo apt-get install -y python3-venv
  - python3 -m venv ~/venv && ~/venv/bin/pip install 'ray[default]==2.61.0' boto3 ~/dist/distmc-*.whl
  - grep -q venv/bin/activate ~/.bashrc || echo '. ~/venv/bin/activate' >> ~/.bashrc
head_setup_commands: []
worker_setup_commands: []

# Ray's default commands end processes by name. These end only the node that an earlier start left, by its id.
# The launcher itself writes ~/ray_bootstrap_config.yaml, which keeps the head from asking for its provider.
head_start_ray_commands:
  - &end_earlier_node >-
    if pid=$(cat /dev/shm/ray-node.pid 2>/dev/null) && grep -qa -e --block /proc/$pid/cmdline;
    then kill $pid; tail --pid=$pid -f /dev/null; fi
  - >-
    PYTHONUNBUFFERED=1 RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9
    setsid -f sh -c 'echo $$ > /dev/shm/ray-node.pid;
    exec ray start --block --head --port=6379 --autoscaling-config=~/ray_bootstrap_config.yaml'
    < /dev/null > ~/ray-node.log 2>&1
  - timeout 120 sh -c 'until grep -q "Ray runtime started" ~/ray-node.log; do sleep 1; done'
worker_start_ray_commands:
  - *end_earlier_node
  - >-
    PYTHONUNBUFFERED=1 RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9
    setsid -f sh -c 'echo $$ > /dev/shm/ray-node.pid; exec ray start --block --address=$RAY_HEAD_IP:6379'
    < /dev/null > ~/ray-node.log 2>&1
  - timeout 120 sh -c 'until grep -q "Ray runtime started" ~/ray-node.log; do sleep 1; done'
