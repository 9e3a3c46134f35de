# Tall and short crops from GEDI and Sentinel-2. Run it with: cropcubes run <this file>
# Paths are relative to this file. Commented keys show their defaults.
product: crop-height

imagery:
  catalog: earth-search          # a preset, a STAC API's URL, or a path
  collection: sentinel-2-l2a

area: [-94.0, 41.6, -93.0, 42.4] # west, south, east, north; or a vector file
time: 2019                       # seasons start in January, or in July south of the equator

shots:
  catalog: earthdata             # GEDI L2A and L2B; or `path`: a file, folder, pattern or list

shot_model:                      # or {path: earlier-output}, which needs no labels
  labels: {path: fields.gpkg, column: crop}
  tall: [maize]                  # all other crops are short

output: out                      # or s3://bucket/out

# filters: {min_view_angle: 1.51, max_slope: 5, min_confidence: 0.8}
# cells: {size: 5, buffer: 0.5, min_cropland: 0.05, min_tall: 0.04}
# model: {trees: 200, depth: 6}
# low_biomass_gcvi: 4
# second_season: false           # also map a second peak of tall crops

# Further examples:
# dem: copernicus-dem            # or a file; without one, slopes are not filtered
# cropland: [worldcover, esri]   # one map, a union or a file; without one, all land is mapped
# reference: {path: survey.csv, column: crop}
# cluster: {workers: 2}          # 0 stays in this process
