# Trains crop-height's shot model on GEDI shots of August 2019 over Iowa, labelled by the USDA
# Cropland Data Layer. It needs cropcubes[earthaccess] and an Earthdata Login.
#
#   cropcubes run iowa-shot-model.yaml --stage shot-model
#
# stops before any imagery is read. Other recipes then say `shot_model: {path: iowa-2019}`.
# It has been run on simulated input only, never against the live catalogs.
product: crop-height

imagery:
  catalog: planetary-computer
  collection: sentinel-2-l2a

area: [-96.64, 40.38, -90.14, 43.50]   # the state's box
time: 2019-08                          # for a map of Iowa too, write 2019 and leave out --stage

shots:
  catalog: earthdata
  version: "002"

shot_model:
  month: 8
  tall: [corn]
  labels:
    catalog: planetary-computer
    collection: usda-cdl
    per_class: 100000
    legend:                            # codes left out are unlabelled
      1: corn
      5: soybeans
      24: winter wheat
      27: rye
      28: oats
      36: alfalfa
      37: other hay

dem: copernicus-dem
cluster: {workers: 4}

output: iowa-2019
