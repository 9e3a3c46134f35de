# Crops around Story County, Iowa, from Sentinel-2 and the USDA Cropland Data Layer.
# It needs no local file and no account. Run it with: cropcubes run us-county.yaml
# It has been run on simulated imagery only, never against the live catalogs.
product: crop-type

imagery:
  catalog: planetary-computer
  collection: sentinel-2-l2a
  max_unreadable: 5

area: [-93.70, 41.86, -93.23, 42.21]   # the county's box; a file of its outline works too
time: 2021-04-01/2021-10-31            # this catalog's CDL covers 2008 to 2021

# The CDL is itself a classified map, so the reported accuracy is agreement with it.
labels:
  catalog: planetary-computer
  collection: usda-cdl
  legend:                              # codes left out are unlabelled; without this, all count
    1: corn
    5: soybeans
    36: hay and pasture
    37: hay and pasture
    176: hay and pasture
    111: water
    121: developed
    122: developed
    123: developed
    124: developed
    141: forest
    142: forest
    143: forest
    190: wetland
    195: wetland

output: story-county-2021
