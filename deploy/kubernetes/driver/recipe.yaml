# Replace this with your recipe. Its files and its output must be in an object store.
product: crop-type
imagery: {catalog: earth-search, collection: sentinel-2-l2a}
area: [4.0, 50.5, 5.0, 51.0]
time: 2019
labels: {path: "s3://your-bucket/fields.gpkg", column: crop}
output: s3://your-bucket/crops-2019
cluster:
  gateway: true
  workers: 2
  max_workers: 20
  options: {worker_cores: 1, worker_memory: 4}
