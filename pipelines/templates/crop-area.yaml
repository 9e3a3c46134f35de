# Crop areas from a survey, and a map that matches them. Run it with: cropcubes run <this file>
# First draw the sample with `cropcubes design`, and fill in its reference_class.
# Paths are relative to this file. Commented keys show their defaults.
product: crop-area

imagery:
  catalog: earth-search          # a preset, a STAC API's URL, or a path
  collection: sentinel-2-l2a
  # max_cloud: 80                # leave out scenes with more cloud, in percent

area: [125.0, 43.0, 127.0, 45.0] # west, south, east, north, or a vector file; all of the frame
time: 2019-04-01/2019-10-31      # the one season of the survey

crops: [maize, soybean]          # all else is mapped as `other`
sample: survey/sample.csv        # the filled field sheet
strata: survey/strata.csv
# frame: survey/frame.gpkg       # the file that the strata name

labels:
  path: roadside.gpkg            # training points, polygons or a raster, apart from the sample
  column: crop

dem: copernicus-dem              # adds elevation, slope and aspect; or nasadem, or a path

output: out                      # or s3://bucket/out

# model: {kind: boosted, trees: 100, members: 5, folds: 10}  # the paper's kind is forest

# Further examples:
# block_maps: {imagery: planet, cover: 0.5, rate: 0.01}  # train on maps of the blocks
# regions: {path: districts.gpkg, column: name, statistics: reported.csv}  # areas by region
# grid: {crs: "EPSG:4326", resolution: 0.0001}  # the paper's
# cluster: {workers: 2}          # 0 stays in this process
