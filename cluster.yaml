# A CPU head and up to eight spot workers with four GPUs each, on AWS. See docs/clusters.md.
# Before `ray up cluster.yaml`: build the wheel into dist/, and fill in the three CHANGE-ME values.
cluster_name: jpobench
auth_mode: token
max_workers: 8
upscaling_speed: 2.0
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false
  # Ray's own security group would open SSH to the world, so the nodes name yours instead. It must
  # allow all traffic among its members, and SSH from your address alone.

auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    max_workers: 0
    resources: {CPU: 0}  # the driver runs here, and no cell does
    node_config:
      InstanceType: m6i.xlarge
      ImageId: &image ami-CHANGE-ME  # Ubuntu with NVIDIA's driver, 580 or newer
      SecurityGroupIds: &groups [sg-CHANGE-ME]
      # May start and stop instances, and write to the bucket for --out.
      IamInstanceProfile: {Name: CHANGE-ME}
      BlockDeviceMappings: &disk
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 150, VolumeType: gp3}
  gpu:
    min_workers: 0
    max_workers: 8
    resources: {CPU: 48, GPU: 4}
    node_config:
      InstanceType: g5.12xlarge
      ImageId: *image
      SecurityGroupIds: *groups
      InstanceMarketOptions: {MarketType: spot}
      BlockDeviceMappings: *disk

# Every node gets the same wheel, and the versions that it was tested with.
file_mounts:
  ~/jpobench/dist: ./dist
  ~/jpobench/constraints.txt: ./constraints.txt

setup_commands:
  - test -d ~/uv || python3 -m pip install --target ~/uv uv==0.8.22
  - test -d ~/venv || ~/uv/bin/uv venv --python 3.11.13 ~/venv
  - >-
    ~/uv/bin/uv pip install --python ~/venv --constraint ~/jpobench/constraints.txt
    --reinstall-package jpobench ~/jpobench/dist/*.whl "ray[default]==2.61.0" torch==2.13.0 boto3==1.45.3
  - grep -q venv/bin ~/.bashrc || echo 'export PATH="$HOME/venv/bin:$PATH"' >> ~/.bashrc
head_setup_commands: []
worker_setup_commands: []

head_start_ray_commands:
  - ~/venv/bin/ray stop
  - >-
    ulimit -n 65536; ~/venv/bin/ray start --head --port=6379 --object-manager-port=8076
    --autoscaling-config=~/ray_bootstrap_config.yaml --dashboard-host=127.0.0.1 --disable-usage-stats
worker_start_ray_commands:
  - ~/venv/bin/ray stop
  - >-
    ulimit -n 65536; ~/venv/bin/ray start --address=$RAY_HEAD_IP:6379 --object-manager-port=8076
    --disable-usage-stats
