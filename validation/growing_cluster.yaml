cluster_name: growing
max_workers: 2
idle_timeout_minutes: 0.1
provider:
  type: external
  module: growing_cluster.Provider
  gcs_address: 198.51.100.1:6379
  launch_multiple: true
  use_node_id_as_ip: true
  disable_node_updaters: true
  disable_launch_config_check: true
head_node_type: ray.head.default
available_node_types:
  ray.head.default:
    resources: {CPU: 0}
    node_config: {}
    max_workers: 0
  worker:
    resources: {CPU: 1, memory: 4294967296, object_store_memory: 268435456}
    node_config: {}
    min_workers: 0
    max_workers: 2
# Ray has no defaults for an external provider.
upscaling_speed: 1.0
docker: {}
file_mounts: {}
cluster_synced_files: []
file_mounts_sync_continuously: false
initialization_commands: []
setup_commands: []
head_setup_commands: []
worker_setup_commands: []
head_start_ray_commands: []
worker_start_ray_commands: []
