# Yearly vegetation height with intervals and trends. Run it with: cropcubes run <this file>
# Paths are relative to this file. Commented keys show their defaults.
product: vegetation-height

imagery:
  catalog: planetary-computer    # a preset, a STAC API's URL, or a path
  collection: landsat-c2-l2

area: [-50.6, -15.6, -50.2, -15.2]   # west, south, east, north; or a vector file
time: 2015/2022                  # a map per year; a trend needs five

labels:
  path: granules/ATL08.h5        # ATL08 or GEDI files, folders or patterns; points; or a raster
  # column: median_height        # rh98 for GEDI, height for points
  # filters: {night: true, strong_beam: true, max_photons: 60, max_signal_photons: 35}
  # per_month: 50                # the quota of a month in a 1 degree tile,
  # samples: 20000               # which grows until there are this many
  # trim: 1                      # percent left out at each end of a land cover class

dem: copernicus-dem              # optional: terrain and geometric temperatures
land_cover: worldcover           # optional: or {path: glad.tif, legend: glad}

output: out                      # or s3://bucket/out

# model: {members: 10, trees: 200, depth: 6, select: true, tune: true, intervals: conformal}
# fill_gaps: true                # by Seasonally Weighted Average
# significance: 0.05             # trends are kept where p is below this

# Further examples:
# climate: {lst_day: modis, lst_night: modis, water_vapour: vapour.tif}
# compare: {canopy: other-heights.tif}
# cluster: {workers: 2}          # 0 stays in this process
