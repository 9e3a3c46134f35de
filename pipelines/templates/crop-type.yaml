# A crop map from labelled fields. Run it with: cropcubes run <this file>
# Paths are relative to this file. Commented keys show their defaults.
product: crop-type

imagery:
  catalog: earth-search          # a preset, a STAC API's URL, or a path
  collection: sentinel-2-l2a
  # max_cloud: 80                # leave out scenes with more cloud, in percent
  # max_unreadable: 0            # scenes that may be skipped for broken files

area: [4.0, 50.7, 4.1, 50.8]     # west, south, east, north; or a vector file
time: 2019-01-01/2019-12-31      # several seasons give one map each
# season_start: 01-01

labels:
  path: fields.gpkg              # points or polygons; a raster also takes `legend: legend.csv`
  column: crop
  # per_class: 10000             # the most samples of a class in a cell
  # per_polygon: 200

output: out                      # or s3://bucket/out

# model: {trees: 200, depth: 6}  # or {path: earlier/models}, without `labels`
# cells: {size: 5, buffer: 0.5}  # degrees; each cell with enough labels has its own model
# tile_size: 1024

# Further examples:
# regions: {path: districts.gpkg, column: name, statistics: reported.csv}  # areas by region
# finishing: {smooth: 2, min_pixels: 10, layers: [probability, margin]}
# fields: parcels.gpkg           # the majority class of each polygon
# suspect_labels: true           # labels that the held-out models contradict
# suggest_labels: 50             # places to label next
# cluster: {workers: 2}          # 0 stays in this process
# grid: {crs: "EPSG:3035", resolution: 20}
# features: {harmonics: {bands: [nir, swir16, gcvi]}, composites: {period: half-month}}
