# Finer, cleaner labels and a training set from a noisy crop map.
# Run it with: cropcubes run <this file>
# Paths are relative to this file. Commented keys show their defaults.
product: refine-labels

imagery:
  catalog: earth-search          # a preset, a STAC API's URL, or a path
  collection: sentinel-2-l2a

area: [-120.4, 36.6, -120.2, 36.8]  # west, south, east, north; or a vector file
time: 2018                       # one season
# season_start: 01-01

labels:
  path: cdl.tif                  # a raster of classes, on any grid
  legend: cdl                    # or a table of code and name

output: out                      # or s3://bucket/out

# model: {kind: statt, epochs: 50}       # needs cropcubes[torch]; `kind: boosted` does not
# cleaning: {erode: 1, speck: 4}         # pixels off each class's edge; the largest group removed
# growing: {anchor: 0.9, neighbour: 0.3}
# training_set: {npy: true, name: AREA}  # the paper's files beside training.zarr: 960 bytes a pixel

# Further examples:
# classes: {table: calcrop21, min_pixels: 1000000}    # the paper's classes, for California
# grids: {size: 1098, min_known: 0.5, min_crop: 0.5}  # the paper's; smaller for a small area
# cluster: {workers: 2}          # 0 stays in this process
