# Crop maps while the crop grows. Run it with: cropcubes run <this file>
# Paths are relative to this file. Commented keys show their defaults.
product: in-season

imagery:
  catalog: planetary-computer    # a preset, a STAC API's URL, or a path
  collection: modis-13Q1-061     # Terra and Aqua

area: [-98.0, 38.0, -96.0, 40.0] # west, south, east, north; or a vector file
time: 2018/2020                  # the whole seasons to train on
# season_start: 01-01            # 09-01 for winter crops, or south of the equator

labels:
  path: fields.gpkg              # points or polygons with a `year`; or a raster, or a catalog
  column: crop

as_of: [2021-06-30, 2021-08-15]  # or `today`. Run again with later dates to append them

output: out                      # or s3://bucket/out

# method: clusters               # or boosted, which is scored beside the clusters
# green_up: 0.2                  # of the phenoregion's amplitude; until then a pixel is withheld
# model: {seed: 0}               # or {path: earlier/models}, without `labels`

# Further examples:
# phenoregions: 5000             # by default one for every six labelled pixel-seasons
# test_years: [2019, 2020]       # held out for evaluation; by default the last with labels
# cells: {layers: [climate.tif, soil.tif], count: 8}  # or {regions: states.gpkg}
# cropland: worldcover           # map only cropland
# regions: {path: counties.gpkg, column: name}        # areas by administrative unit
# features: {series: {bands: ndvi, smoothing: whittaker}}
# cluster: {workers: 2}          # 0 stays in this process
